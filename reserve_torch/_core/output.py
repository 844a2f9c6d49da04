"""Writing a command's results: under a lock, aside, and then all at once. Only our own files are ever replaced.

A folder may also hold the user's files, so it cannot be swapped whole. Instead each result first becomes a link that
goes through one other link. Turning that one shows all the new files at the same moment, and the files then take the
places of their links. After a kill, the folder reads as the old results or the new, and the next command tidies it.
"""

import hashlib
import os
import shutil
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import filelock

from reserve_torch._core.storage import read_versioned, refuse_existing, stamp, write_json
from reserve_torch.errors import InputError

_VERSION = 1


@dataclass(frozen=True)
class Output:
    """Files that are written to `staged`, and that appear in `folder` together.

    Args:
        folder: Where they are to be.
        work: A folder of our own inside it, for the lock and for all that is not yet published.
    """

    folder: Path
    work: Path

    @property
    def staged(self) -> Path:
        return self.work / "staged"

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other commands out for the block. The system frees the lock when its holder dies."""
        made = [folder for folder in self.work.parents if not folder.exists()]
        self.work.mkdir(parents=True, exist_ok=True)
        try:
            lock = filelock.FileLock(self.work / "lock", timeout=0).acquire()
        except filelock.Timeout:
            raise InputError(
                f"Another command is at work in {self.folder}. Nothing was changed; try again when it ends."
            ) from None
        with lock:
            self._settle()
            try:
                yield
            except OSError as error:
                raise self._in_users_terms(error) from error
            finally:
                self._settle()
                shutil.rmtree(self.work, ignore_errors=True)
                _remove_if_empty(made)

    def publish(self, stale: Collection[str] = (), receipt: str | None = None) -> None:
        """Move all that is staged into the folder, and remove the `stale` files.

        Args:
            stale: Names within the folder.
            receipt: The name of a further file that is to record these, so that they are known as ours.
        """
        if receipt is not None:
            checksums = {name: checksum(self.staged / name) for name in names_in(self.staged)}
            write_json(self.staged / receipt, stamp("receipt", _VERSION) | {"files": checksums})
        new = names_in(self.staged)
        plan = {"new": new, "stale": sorted(set(stale) - set(new))}
        write_json(self.work / "plan.json", stamp("plan of files", _VERSION) | plan)

        # Where there are no links, as on some mounts, the files move one by one, and the next command finishes that.
        names = [*plan["new"], *plan["stale"]]
        if len(names) > 1:
            with suppress(OSError):
                self._turn_into_links(names)
        self.staged.replace(self.work / "new")
        self._settle()

    def _in_users_terms(self, error: OSError) -> OSError:
        """The user knows a file by its own name, and not by where it was staged."""
        if error.filename is None or not Path(error.filename).is_relative_to(self.staged):
            return error
        return OSError(error.errno, error.strerror, str(self.folder / Path(error.filename).relative_to(self.staged)))

    def _turn_into_links(self, names: Sequence[str]) -> None:
        """Make each name a link through `shown`, which still leads to what the name held before, or to nothing."""
        self._link(self.work / "shown", to=self.work / "old")
        for name in names:
            old = self.work / "old" / name
            old.parent.mkdir(parents=True, exist_ok=True)
            if (self.folder / name).exists():
                old.hardlink_to((self.folder / name).resolve())
            self._link(self.folder / name, to=self.work / "shown" / name)

    def _link(self, link: Path, to: Path) -> None:
        link.parent.mkdir(parents=True, exist_ok=True)
        scratch = self.work / "link"
        scratch.unlink(missing_ok=True)
        scratch.symlink_to(os.path.relpath(self.work.resolve() / to.relative_to(self.work), link.parent.resolve()))
        scratch.replace(link)

    def _settle(self) -> None:
        """Finish a publication that has turned to the new files, or take back one that has not. Then clear the rest."""
        plan_file = self.work / "plan.json"
        if plan_file.exists():
            plan = read_versioned(plan_file, "plan of files", _VERSION)
            has_turned = (self.work / "new").exists()
            source = self.work / ("new" if has_turned else "old")
            with suppress(OSError):
                self._link(self.work / "shown", to=source)
            for name in (*plan["new"], *plan["stale"]):
                target = self.folder / name
                if (source / name).exists():
                    target.parent.mkdir(parents=True, exist_ok=True)
                    (source / name).replace(target)
                elif (has_turned and name in plan["stale"]) or (target.is_symlink() and not target.exists()):
                    target.unlink(missing_ok=True)
                    _remove_if_empty(self.folder / parent for parent in Path(name).parents[:-1])
            plan_file.unlink()
        for name in ("staged", "old", "new"):
            shutil.rmtree(self.work / name, ignore_errors=True)


@contextmanager
def new_files(
    paths: Sequence[Path], overwrite: bool, folder: Path | None = None, receipt: str | None = None
) -> Iterator[list[Path]]:
    """Yield where to write each of some files. They take their places together when the block ends.

    Args:
        paths: The files, which the user has named.
        overwrite: Whether they may replace what is there.
        folder: One that holds them all. By default that of the first.
        receipt: As for `Output.publish`.
    """
    folder = folder or paths[0].parent
    names = [path.relative_to(folder) for path in paths]
    output = Output(folder, folder / f".{names[0].parts[0]}.partial")
    with output.locked():
        for path in paths:
            refuse_existing(path, overwrite)
            # We never write a side file, such as plan.png, without the first. So one that is there alone is the user's.
            if path.exists() and not paths[0].exists():
                raise not_ours(path)
        yield [output.staged / name for name in names]
        output.publish(receipt=receipt)


def not_ours(path: Path) -> InputError:
    """The error for a user's file that has the name of one of our results."""
    return InputError(f"{path} would be replaced, and reserve-torch did not write it. Move it, or write elsewhere.")


def refuse_to_replace_input(out: Path, source: str | None) -> None:
    """For results of another kind than the input, even leave to overwrite does not mean that."""
    if source and out.resolve() == Path(str(source)).expanduser().resolve():
        raise InputError(f"{out} is the input, which would be lost. Choose another name.")


def read_receipt(path: Path) -> dict[str, str]:
    """The checksum of each file that a receipt records, by its name."""
    return dict(read_versioned(path, "receipt", _VERSION)["files"])


def names_in(folder: Path) -> list[str]:
    """Every file under a folder, by its path from there."""
    return sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file())


def checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _remove_if_empty(folders: Iterable[Path]) -> None:
    for folder in folders:
        with suppress(OSError):
            folder.rmdir()
