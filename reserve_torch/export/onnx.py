"""The whole policy as one ONNX graph: PyTorch exports the model, and the encoder is written out by hand."""

import io
import itertools
import logging
import warnings
from collections.abc import Sequence
from contextlib import redirect_stdout
from datetime import date
from typing import Any

import numpy as np
import onnx
import onnxruntime
import polars as pl
import torch
from onnx import TensorProto, helper, numpy_helper
from torch import Tensor, nn

from reserve_torch.data.encoder import CalendarColumn, LabelColumn, NumberColumn
from reserve_torch.data.schema import as_labels
from reserve_torch.errors import InputError
from reserve_torch.models.custom import Custom
from reserve_torch.policy import Policy

OPSET = 20
_CHECKED_ROWS = 2000


def to_onnx(policy: Policy) -> bytes:
    """Inputs have shape (rows,): doubles with NaN for missing, and strings with "" for missing."""
    if "reserve" in policy.features:
        raise InputError("A feature is named 'reserve', as the graph's output is. Rename that column and train again.")
    try:
        model, graph, encoder = _exported(policy), _Graph(), policy.encoder
    except torch.onnx.OnnxExporterError as error:
        cause = str(error.__cause__ or error).strip().splitlines()[0]
        raise InputError(f"PyTorch cannot export this {policy.model.name} model to ONNX: {cause}") from None
    numeric = [value for column in encoder.numbers for value in _number(graph, column)]
    codes = [_label(graph, column) for column in encoder.labels] + _calendar(graph, encoder.calendar)
    # A policy without features still needs to be told how many reserves to give.
    rows = graph.op("Shape", graph.inputs[0].name if graph.inputs else graph.input("rows", TensorProto.DOUBLE))
    for name, columns, dtype in (("numeric", numeric, np.float64), ("codes", codes, np.int64)):
        shape = graph.op("Concat", rows, graph.constant([1]), axis=0)
        # A column of zeros in front, which the model drops, spares the runtime tensors of width 0.
        padding = graph.op("ConstantOfShape", shape, value=numpy_helper.from_array(np.zeros(1, dtype)))
        matrix = [graph.op("Unsqueeze", column, graph.constant([1])) for column in columns]
        graph.op("Concat", padding, *matrix, axis=1, output=f"model/{name}")
    graph.nodes += model.graph.node
    reserve = model.graph.output[0].name
    if policy.keeps_floors:
        name = str(policy.spec.floor)
        floor = name if name in policy.features else graph.input(name, TensorProto.DOUBLE)
        floor = graph.op("Where", graph.op("IsNaN", floor), graph.constant(0.0), floor)
        reserve = graph.op("Clip", floor, graph.constant(policy.bounds.min_reserve), graph.constant(policy.bounds.cap))
    if quality := policy.spec.quality:
        reserve = graph.op(
            "Div",
            reserve,
            quality if quality in policy.features else graph.input(quality, TensorProto.DOUBLE),
        )
    graph.op("Identity", reserve, output="reserve")
    output = helper.make_tensor_value_info("reserve", TensorProto.DOUBLE, ["rows"])
    whole = helper.make_graph(
        graph.nodes, "reserve_policy", graph.inputs, [output], [*graph.constants, *model.graph.initializer]
    )
    opsets = [helper.make_opsetid("", OPSET), helper.make_opsetid("ai.onnx.ml", 3)]
    result = helper.make_model(whole, opset_imports=opsets, ir_version=9, producer_name="reserve-torch")
    onnx.checker.check_model(result)
    return bytes(result.SerializeToString())


def check_onnx(content: bytes, policy: Policy) -> int:
    """Compare onnxruntime with `predict` on made-up rows, with unseen levels and missing values. Returns how many."""
    frame = probe_rows(policy, _CHECKED_ROWS)
    session = onnxruntime.InferenceSession(content, providers=["CPUExecutionProvider"])
    (served,), expected = session.run(["reserve"], onnx_inputs(session, frame)), policy.predict(frame)
    # Tight enough that a reserve on a price atom must be that atom. A user's module runs in float32.
    tolerance = 1e-3 if isinstance(policy.model, Custom) else 1e-9
    differs = ~np.isclose(served, expected, rtol=tolerance, atol=tolerance * np.median(expected))
    if differs.any():
        row = int(differs.argmax())
        raise RuntimeError(
            f"The ONNX graph gives {served[row]!r} where predict gives {expected[row]!r}, for {frame.row(row)}."
        )
    return len(frame)


def onnx_inputs(session: Any, frame: pl.DataFrame) -> dict[str, np.ndarray]:
    return {
        item.name: (
            as_labels(frame[item.name]) if item.type == "tensor(string)" else frame[item.name].cast(pl.Float64)
        ).to_numpy()
        for item in session.get_inputs()
    }


def probe_rows(policy: Policy, rows: int) -> pl.DataFrame:
    rng, columns = np.random.default_rng(0), {"rows": pl.Series(np.zeros(rows))}
    for number in policy.encoder.numbers:
        values = number.center + number.spread * rng.standard_normal(rows) * rng.choice([1, 1, 1, 10], rows)
        values = np.sinh(values.clip(-50, 50)) * number.knee if number.knee else values
        columns[number.name] = pl.Series(np.where(rng.random(rows) < 0.05, np.nan, values))
    for label in policy.encoder.labels:
        levels = pl.Series([*label.levels[:1], "a level never seen", "", *label.levels[1:]])
        columns[label.name] = levels.gather((len(levels) * rng.random(rows) ** 3).astype(int))
    if policy.encoder.calendar:
        times = np.datetime64("2020-01-01") + rng.integers(10 * 365 * 86_400, size=rows).astype("timedelta64[s]")
        columns[str(policy.spec.time)] = pl.Series(np.where(rng.random(rows) < 0.05, "", times.astype(str)))
    if policy.keeps_floors:
        columns[str(policy.spec.floor)] = pl.Series(rng.lognormal(size=rows))
    if policy.spec.quality:
        columns[policy.spec.quality] = pl.Series(rng.uniform(0.1, 2, rows))
    return pl.DataFrame(columns)


class _Served(nn.Module):
    def __init__(self, policy: Policy) -> None:
        super().__init__()
        self.model = policy.model
        # Buffers, because the exporter would round a Python number to float32.
        self.register_buffer("low", torch.tensor(policy.bounds.min_reserve, dtype=torch.float64))
        self.register_buffer("cap", torch.tensor(policy.bounds.cap, dtype=torch.float64))

    def forward(self, numeric: Tensor, codes: Tensor) -> Tensor:
        reserve: Tensor = self.model(numeric[:, 1:], codes[:, 1:])
        return reserve.maximum(self.get_buffer("low")).minimum(self.get_buffer("cap"))


def _exported(policy: Policy) -> onnx.ModelProto:
    layout, rows = policy.encoder.layout, {0: torch.export.Dim("rows")}
    example = (
        torch.zeros(3, 1 + len(layout.numeric), dtype=torch.float64),
        torch.zeros(3, 1 + len(layout.labels), dtype=torch.long),
    )
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    with warnings.catch_warnings(), redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        program = torch.onnx.export(
            _Served(policy).eval(),
            example,
            input_names=["numeric", "codes"],
            dynamic_shapes=(rows, rows),
            opset_version=OPSET,
            dynamo=True,
            verbose=False,
            optimize=False,
        )
    assert program is not None
    model = onnx.compose.add_prefix(program.model_proto, "model/")
    for node in model.graph.node:
        # These hold stack traces, with the paths of the machine that exported.
        del node.metadata_props[:]
    return model


class _Graph:
    def __init__(self) -> None:
        self.nodes: list[onnx.NodeProto] = []
        self.inputs: list[onnx.ValueInfoProto] = []
        self.constants: list[TensorProto] = []
        self._names = (f"encoder/{number}" for number in itertools.count())

    def input(self, name: str, kind: int) -> str:
        self.inputs.append(helper.make_tensor_value_info(name, kind, ["rows"]))
        return name

    def constant(self, value: Any) -> str:
        self.constants.append(
            numpy_helper.from_array(np.asarray(value, object if isinstance(value, str) else None), next(self._names))
        )
        return self.constants[-1].name

    def op(self, kind: str, *inputs: str, output: str | None = None, **attributes: Any) -> str:
        outputs = [output or next(self._names), *[next(self._names)] * (kind == "StringSplit")]
        self.nodes.append(helper.make_node(kind, inputs, outputs, **attributes))
        return outputs[0]

    def look_up(self, text: str, table: dict[str, int], default: int) -> str:
        table = table or {"": default}
        entries: dict[str, Any] = {
            "keys_strings": list(table),
            "values_int64s": list(table.values()),
            "default_int64": default,
        }
        return self.op("LabelEncoder", text, domain="ai.onnx.ml", **entries)


def _number(graph: _Graph, column: NumberColumn) -> list[str]:
    op, constant = graph.op, graph.constant
    x = graph.input(column.name, TensorProto.DOUBLE)
    missing = op("IsNaN", x)
    if column.knee:
        # onnxruntime has no Asinh for doubles.
        size = op("Min", op("Abs", op("Div", x, constant(column.knee))), constant(1e150))
        x = op(
            "Mul",
            op("Sign", x),
            op("Log", op("Add", size, op("Sqrt", op("Add", op("Mul", size, size), constant(1.0))))),
        )
    x = op("Div", op("Sub", x, constant(column.center)), constant(column.spread))
    x = op("Where", missing, constant(0.0), op("Clip", x, constant(-column.clip), constant(column.clip)))
    return [x, op("Cast", missing, to=TensorProto.DOUBLE)] if column.flags_missing else [x]


def _label(graph: _Graph, column: LabelColumn) -> str:
    return graph.look_up(graph.input(column.name, TensorProto.STRING), column.codes, 0)


def _calendar(graph: _Graph, columns: Sequence[CalendarColumn]) -> list[str]:
    """Codes from a time that starts YYYY-MM-DD HH, with a space, T or - before the hour. Other text gives code 0."""
    if not columns:
        return []
    op, constant = graph.op, graph.constant

    def piece(parts: str, number: int) -> str:
        return op("Gather", parts, constant(number), axis=1)

    def split(text: str, mark: str, most: int) -> str:
        return op("StringSplit", op("StringConcat", text, constant(mark * most)), delimiter=mark, maxsplit=most)

    parts = split(piece(split(graph.input(columns[0].source, TensorProto.STRING), ":", 1), 0), "-", 2)
    months = {
        f"{year}{month:02}": 24 * (date(year, month, 1) - date(1970, 1, 1)).days
        for year in range(1970, 2200)
        for month in range(1, 13)
    }
    clocks = {f"{mark}{hour:02}": hour for mark in " T-" for hour in range(24)} | {"": 0}
    days = {f"{day:02}{clock}--": 24 * (day - 1) + hour for day in range(1, 32) for clock, hour in clocks.items()}
    month = graph.look_up(op("StringConcat", piece(parts, 0), piece(parts, 1)), months, -(10**9))
    hours = op("Add", month, graph.look_up(piece(parts, 2), days, -(10**9)))
    values = {
        "hour": op("Mod", hours, constant(24)),
        "weekday": op("Mod", op("Add", op("Div", hours, constant(24)), constant(3)), constant(7)),
    }
    is_known = op("Cast", op("GreaterOrEqual", hours, constant(0)), to=TensorProto.INT64)
    return [op("Mul", is_known, op("Add", values[column.part], constant(1))) for column in columns]
