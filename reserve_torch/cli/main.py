"""From the arguments to Hydra, and from any expected failure to one message and an exit status.

Hydra and PyTorch are imported only once a command is to run, so that `--help` answers at once.
"""

import importlib
import io
import os
import re
import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from reserve_torch import __version__
from reserve_torch.cli.catalog import COMMANDS, CONFIGS, command_help, overview
from reserve_torch.errors import InputError, suggest

if TYPE_CHECKING:
    from omegaconf import DictConfig

# The exit statuses.
_MACHINE_FAULT = 1
_BAD_INPUT = 2
_INTERRUPTED = 130

_WRONG_PATH_ERRORS = (FileNotFoundError, NotADirectoryError, IsADirectoryError, FileExistsError, PermissionError)
"""The errors of the operating system that count as bad input."""
_LOST_PEER = re.compile(r"by (remote )?peer|Broken pipe|remote process exited|NCCL communicator was aborted")
"""How Gloo and NCCL say that another process has died. PyTorch passes that on as a plain `RuntimeError`."""
_RESUMABLE_COMMANDS = ("train", "tune")
_TRAINING_COMMANDS = ("train", "tune", "backtest")


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the `reserve-torch` command line.

    Args:
        arguments: A command and its `key=value` settings, such as `["train", "data.path=log.csv"]`. By default,
            those that the program was started with.

    Raises:
        SystemExit: After printing one message, with status 2 for bad input, 1 for a fault of the machine such as
            a full disk, and 130 for Ctrl-C.
    """
    if arguments is None:
        arguments = sys.argv[1:]
    command, *settings = arguments or ["--help"]
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A column's name may have letters that the terminal's encoding lacks.
        sys.stdout.reconfigure(errors="backslashreplace")

    with _exit_on_failure(command):
        if command == "--version":
            print(__version__)
        elif command in ("-h", "--help", "help"):
            print(overview())
        elif command not in COMMANDS:
            raise InputError(f"Unknown command {command!r}. {suggest(command, COMMANDS)}")
        elif "-h" in settings or "--help" in settings:
            print(command_help(command, settings))
        else:
            _launch(command, settings)


@contextmanager
def _exit_on_failure(command: str) -> Iterator[None]:
    """Turn the block's expected failures into a message and an exit status. A bug keeps its traceback."""
    try:
        yield
    except InputError as error:
        _fail(str(error), _BAD_INPUT)
    except OSError as error:
        message = f"{error.filename}: {error.strerror}." if error.filename else str(error)
        status = _BAD_INPUT if isinstance(error, _WRONG_PATH_ERRORS) else _MACHINE_FAULT
        _fail(message, status)
    except RuntimeError as error:
        is_distributed = "WORLD_SIZE" in os.environ
        if not is_distributed or not _LOST_PEER.search(str(error)):
            raise
        message = "Another process of this run has stopped. Run the same command again on every node to resume."
        _fail(message, _MACHINE_FAULT)
    except KeyboardInterrupt:
        message = "Interrupted."
        if command in _RESUMABLE_COMMANDS:
            message += " Run the same command, with the same out=, to resume."
        _fail(message, _INTERRUPTED)


def _fail(message: str, status: int) -> NoReturn:
    print(f"error: {message}", file=sys.stderr)
    raise SystemExit(status)


def _launch(command: str, typed: list[str]) -> None:
    """Have Hydra run the command: once, or with -m once for each point of a grid."""
    from reserve_torch.cli import overrides, sweep
    from reserve_torch.cli.config_file import FOLDER_FLAGS
    from reserve_torch.cli.values import register_resolver

    register_resolver()
    has_config_files = any(word.partition("=")[0] in FOLDER_FLAGS for word in typed)
    is_sweep = "-m" in typed or "--multirun" in typed

    with _explain_hydra_errors(command, typed):
        arguments = overrides.prepare(command, typed)
    if is_sweep:
        if not any(argument.startswith("out=") for argument in arguments):
            arguments.append(f"out=outputs/sweep-{time.strftime('%Y%m%d-%H%M%S')}")
        grid = Path(overrides.value_of("out", arguments))
        sweep.refuse_others_settings(grid)

    with _explain_hydra_errors(command, arguments):
        _run_hydra(command, arguments, has_config_files)

    if is_sweep:
        failures = sweep.print_ranking(grid)
        if failures:
            raise InputError(f"{len(failures)} job(s) failed. The first said: {failures[0]}")


@contextmanager
def _explain_hydra_errors(command: str, arguments: Sequence[str]) -> Iterator[None]:
    from hydra.errors import HydraException
    from omegaconf.errors import OmegaConfBaseException

    from reserve_torch.cli.overrides import explain

    try:
        yield
    except (HydraException, OmegaConfBaseException) as error:
        raise InputError(explain(error, command, arguments)) from None


def _run_hydra(command: str, arguments: list[str], has_config_files: bool) -> None:
    """Call Hydra as if the program had been started with `arguments`, since it reads them from `sys.argv`."""
    import hydra

    original_argv = sys.argv
    run_job = partial(_run_job, command, original_argv, has_config_files)
    entry_point = hydra.main(str(CONFIGS), command, version_base="1.3")(run_job)
    # Without this variable, Hydra would print a failure itself and exit with status 1.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    sys.argv = [original_argv[0], *arguments]
    try:
        entry_point()
    finally:
        sys.argv = original_argv


def _run_job(command: str, original_argv: list[str], has_config_files: bool, config: "DictConfig") -> None:
    """Run the command on one composed config. Hydra calls this, in a grid perhaps in another process."""
    from hydra.core.global_hydra import GlobalHydra
    from hydra.core.hydra_config import HydraConfig
    from hydra.types import RunMode

    from reserve_torch._core.keys import user_keys
    from reserve_torch.cli import console, sweep
    from reserve_torch.cli.config_file import changed_keys
    from reserve_torch.cli.values import key_of, register_resolver

    register_resolver()
    if "" not in sys.path:
        # The working folder goes last, so that a user's own classes are found and no library is shadowed.
        sys.path.append("")
    # Lightning starts the other processes of a distributed run from sys.argv.
    sys.argv = original_argv

    hydra = HydraConfig.get()
    is_sweep = hydra.mode == RunMode.MULTIRUN
    # Hydra would put a line of its own before the message of any exception that reached it.
    with _exit_on_failure(command):
        settings = _resolve(config)
        if is_sweep:
            job_folder = Path(hydra.sweep.dir, str(hydra.job.num))
            settings["out"] = str(job_folder / (COMMANDS[command].file or ""))
        trainer = settings.get("trainer") or {}
        is_distributed = any(trainer.get(key, 1) != 1 for key in ("devices", "num_nodes"))
        # A grid's jobs, and a distributed run's processes, each have their own way to report a fault.
        if command in _TRAINING_COMMANDS and not is_sweep and not is_distributed:
            _check_columns(settings)

        from reserve_torch.cli.job import Job

        job = Job(settings, list(hydra.overrides.task), is_sweep)
        with console.session(is_distributed), sweep.recorded(job):
            keys = [key_of(override) for override in job.overrides]
            if has_config_files and GlobalHydra.instance().is_initialized():
                keys += changed_keys(command, settings, hydra.runtime.choices)
            with user_keys(keys):
                module = importlib.import_module(f"reserve_torch.cli.{command}")
                module.run(job)


def _check_columns(config: dict[str, Any]) -> None:
    """Report a mistyped column now, since importing the command takes several seconds."""
    from reserve_torch.data.reader import check_columns
    from reserve_torch.data.spec import DataSpec

    # With init, most columns are the earlier run's. A paper's table reads no log.
    if config.get("init") is None and not config.get("study"):
        # The command reads the same rows again, and warns of them then.
        with warnings.catch_warnings(action="ignore"):
            check_columns(DataSpec.parse(config["data"], "data"))


def _resolve(config: "DictConfig") -> Any:
    """The config as plain dicts and lists, with its interpolations filled in."""
    from omegaconf import OmegaConf
    from omegaconf.errors import OmegaConfBaseException

    try:
        return OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    except OmegaConfBaseException as error:
        first_line = str(error).splitlines()[0]
        raise InputError(f"{error.full_key}: {first_line}") from None
