"""The whole policy as one ONNX graph. PyTorch exports the model, and each column of the encoder writes itself."""

import io
import logging
import warnings
from contextlib import redirect_stdout
from typing import Any

import numpy as np
import onnx
import onnxruntime
import polars as pl
import torch
from onnx import TensorProto, helper
from torch import Tensor, nn

from reserve_torch.data.currencies import currency_code
from reserve_torch.data.io.chunk import fold
from reserve_torch.data.io.numbers import SIGNS
from reserve_torch.data.schema import TIME, VALUE, as_labels
from reserve_torch.errors import InputError
from reserve_torch.export.onnx_encoder import GraphBuilder, seconds_since_1970
from reserve_torch.export.onnx_timeless import TimelessRows
from reserve_torch.features.columns.base import Node
from reserve_torch.features.encoder import Encoder
from reserve_torch.policy import Comparison, Policy

OPSET = 20
_ML_OPSET = 3
_ONNXRUNTIME_DOMAIN = "com.microsoft"
_IR_VERSION = 9
_OUTPUT = "reserve"
_MODEL_PREFIX = "model/"
_EXAMPLE_ROWS = 3

_CHECKED_ROWS = 2000
_TOLERANCE = 1e-9
"""Tight enough that a reserve on a price atom must be that atom."""
_FLOAT32_TOLERANCE = 1e-3
"""For a user's own module, which runs in float32."""
_MADE_UP_QUALITIES = (0.1, 2)
_LOG_ERRORS_ONLY = 3
"""A severity on onnxruntime's scale."""


def to_onnx(policy: Policy) -> bytes:
    """Write a policy as an ONNX model that takes the log's raw columns.

    Each input is named as its column, and has shape (rows,): doubles with NaN for missing, or strings with "" for
    missing. The output, "reserve", is doubles of shape (rows,). It is NaN for a row that the graph cannot read.

    Returns:
        The content of an .onnx file.
    """
    if _OUTPUT in policy.features:
        raise InputError("A feature is named 'reserve', as the graph's output is. Rename that column and train again.")
    if policy.time_form.are_dates and (policy.spec.date_format or "").startswith("%Y-%d"):
        raise InputError(
            "A graph would take this run's days for months. Write its dates as YYYY-MM-DD, and train again."
        )
    model = _export_model(policy)
    encoder = policy.encoder
    graph = GraphBuilder()

    _add_feature_inputs(graph, encoder)
    if encoder.reads_time:
        _add_time_input(graph, encoder, str(policy.spec.time))
    level = graph.constant(1.0) if encoder.level is None else encoder.level.to_onnx(graph)
    seller_value = _add_seller_value(graph, policy)
    present_floor = _add_price_input(graph, str(policy.spec.floor)) if policy.keeps_floors else None
    if not graph.inputs:
        # A policy without features still needs to be told how many reserves to give.
        graph.add_input("rows", TensorProto.DOUBLE)
    rate = _add_currency_input(graph, policy)
    if rate is not None and policy.spec.value_column:
        seller_value = graph.op("Mul", seller_value, rate)
    if rate is not None and present_floor is not None:
        present_floor = graph.op("Mul", present_floor, rate)

    numeric, codes = _model_inputs(graph, encoder, deflated_value=graph.op("Div", seller_value, level))
    if encoder.has_stand_ins:
        timeless = TimelessRows(graph, encoder, codes)
        reserve = timeless.averaged(_run_model(graph, model, *timeless.added_to(numeric, codes)))
    else:
        reserve = _run_model(graph, model, numeric, codes)
    reserve = graph.op("Mul", reserve, level)
    if present_floor is not None:
        reserve = present_floor
    elif not policy.mechanism.is_randomised:
        reserve = graph.op("Max", reserve, seller_value)
    reserve = graph.op("Clip", reserve, graph.constant(policy.bounds.min_reserve), graph.constant(policy.bounds.cap))
    if policy.spec.quality:
        quality = graph.add_input(policy.spec.quality, TensorProto.DOUBLE)
        graph.refusals.append(graph.op("LessOrEqual", quality, graph.constant(0.0)))
        reserve = graph.op("Div", reserve, quality)
    for is_refused in graph.refusals:
        reserve = graph.op("Where", is_refused, graph.constant(np.nan), reserve)
    graph.op("Identity", reserve, output=_OUTPUT)
    return _serialise(graph, model)


def currency_input(policy: Policy) -> str | None:
    """The name of the graph's input of currencies. It has one if the run has `data.rates`, and requests hold prices."""
    if not policy.spec.rates or not (policy.spec.value_column or policy.keeps_floors):
        return None
    features = [name for name in policy.features if fold(name) == "currency"]
    return policy.spec.currency or (features[0] if features else "currency")


def check_onnx(content: bytes, policy: Policy) -> int:
    """Compare onnxruntime with `predict` on made-up rows, with unseen levels and missing values.

    Returns:
        How many rows were compared.

    Raises:
        RuntimeError: If the two differ on any of them.
    """
    frame = _made_up_requests(policy, _CHECKED_ROWS)
    options = onnxruntime.SessionOptions()
    # Its warnings are about how it optimises the graph, and there is nothing that a user could do about them.
    options.log_severity_level = _LOG_ERRORS_ONLY
    session = onnxruntime.InferenceSession(content, options, providers=["CPUExecutionProvider"])
    (served,) = session.run([_OUTPUT], onnx_inputs(session, frame))
    # These rows are unlike the log on purpose, so the comparison is not asked to warn.
    expected = policy.predict_chunk(*policy.read(frame), Comparison(policy))

    tolerance = _FLOAT32_TOLERANCE if policy.model.is_users_own else _TOLERANCE
    differs = ~np.isclose(served, expected, rtol=tolerance, atol=tolerance * np.median(expected))
    if differs.any():
        row = int(differs.argmax())
        raise RuntimeError(
            f"The ONNX graph gives {served[row]!r} where predict gives {expected[row]!r}, for {frame.row(row)}."
        )
    return len(frame)


def onnx_inputs(session: Any, frame: pl.DataFrame) -> dict[str, np.ndarray]:
    """The columns of `frame` that an onnxruntime session asks for, as the strings or doubles that it takes."""
    inputs = {}
    for wanted in session.get_inputs():
        column = frame[wanted.name]
        column = _as_text(column) if wanted.type == "tensor(string)" else column.cast(pl.Float64)
        inputs[wanted.name] = column.to_numpy()
    return inputs


def _as_text(column: pl.Series) -> pl.Series:
    return column.fill_null("") if column.dtype == pl.String else as_labels(column)


def _add_feature_inputs(graph: GraphBuilder, encoder: Encoder) -> None:
    schema = encoder.columns
    for name in schema.numeric:
        graph.add_input(name, TensorProto.DOUBLE)
    for name in (*schema.labels, *schema.text):
        graph.add_input(name, TensorProto.STRING)


def _add_time_input(graph: GraphBuilder, encoder: Encoder, name: str) -> None:
    """Dates come as text, and times that only order the log as doubles."""
    are_dates = encoder.level is None or encoder.level.is_calendar
    if are_dates:
        times = seconds_since_1970(graph, graph.add_input(name, TensorProto.STRING))
    else:
        times = graph.add_input(name, TensorProto.DOUBLE)
    graph.set_column(TIME, times)


def _add_seller_value(graph: GraphBuilder, policy: Policy) -> Node:
    """An input if the log had a column of values, and otherwise a constant."""
    if policy.spec.value_column:
        values = graph.add_input(policy.spec.value_column, TensorProto.DOUBLE)
        # No reserve is safe without the value, so `predict` refuses a missing one too.
        graph.refusals.append(graph.op("Not", graph.op("GreaterOrEqual", values, graph.constant(0.0))))
        return _add_price_input(graph, policy.spec.value_column)
    return graph.constant(float(policy.spec.seller_value or 0))


def _add_currency_input(graph: GraphBuilder, policy: Policy) -> Node | None:
    """Each row's rate, if the graph takes currencies. It is 1 where none is named."""
    name = currency_input(policy)
    if name is None:
        return None
    rates = _rates_by_spelling(policy)
    places = {spelling: place for place, spelling in enumerate(rates, 1)}
    place = graph.look_up(graph.add_input(name, TensorProto.STRING), places, 0)
    graph.refusals.append(graph.op("Equal", place, graph.constant(0)))
    return graph.op("Gather", graph.constant([0.0, *rates.values()]), place)


def _rates_by_spelling(policy: Policy) -> dict[str, float]:
    """The rate for each usual way to write a currency, since a graph cannot fold case."""
    by_code = {currency_code(name): rate for name, rate in (policy.spec.rates or {}).items()}
    rates = {"": 1.0} | {sign: by_code[code] for sign, code in SIGNS.items() if code in by_code}
    for code, rate in by_code.items():
        rates |= dict.fromkeys([code, code.lower(), code.title()], rate)
    return rates


def _add_price_input(graph: GraphBuilder, name: str) -> Node:
    """An input of prices, in which a missing one counts as 0."""
    prices = graph.add_input(name, TensorProto.DOUBLE)
    return graph.op("Where", graph.op("IsNaN", prices), graph.constant(0.0), prices)


def _model_inputs(graph: GraphBuilder, encoder: Encoder, deflated_value: Node) -> tuple[Node, Node]:
    """Encode every column, and join the results into the two matrices that `_ServedModel` takes."""
    shape = graph.op("Shape", graph.inputs[0].name)
    values = graph.op("Expand", deflated_value, shape)
    graph.set_column(VALUE, values)

    numeric = [values]
    for measured in encoder.measured:
        numeric += measured.to_onnx(graph)
    codes = [graph.op("Expand", graph.constant(0), shape)]
    for coded in encoder.coded:
        codes.append(coded.to_onnx(graph))

    return _side_by_side(graph, numeric), _side_by_side(graph, codes)


def _side_by_side(graph: GraphBuilder, vectors: list[Node]) -> Node:
    columns = [graph.op("Unsqueeze", vector, graph.constant([1])) for vector in vectors]
    return graph.op("Concat", *columns, axis=1)


def _run_model(graph: GraphBuilder, model: onnx.ModelProto, numeric: Node, codes: Node) -> Node:
    """Add the model's operators, which a graph can hold only once. Returns its reserves."""
    graph.op("Identity", numeric, output=_MODEL_PREFIX + "numeric")
    graph.op("Identity", codes, output=_MODEL_PREFIX + "codes")
    graph.nodes += model.graph.node
    return str(model.graph.output[0].name)


def _serialise(graph: GraphBuilder, model: onnx.ModelProto) -> bytes:
    """The finished graph and the weights of its `model`, as the checked content of a file."""
    output = helper.make_tensor_value_info(_OUTPUT, TensorProto.DOUBLE, ["rows"])
    constants = [*graph.constants, *model.graph.initializer]
    whole = helper.make_graph(graph.nodes, "reserve_policy", graph.inputs, [output], constants)
    opsets = [helper.make_opsetid("", OPSET), helper.make_opsetid("ai.onnx.ml", _ML_OPSET)]
    # Other runtimes can run a graph that does not ask for onnxruntime's own operators.
    if any(node.domain == _ONNXRUNTIME_DOMAIN for node in graph.nodes):
        opsets.append(helper.make_opsetid(_ONNXRUNTIME_DOMAIN, 1))
    result = helper.make_model(whole, opset_imports=opsets, ir_version=_IR_VERSION, producer_name="reserve-torch")
    onnx.checker.check_model(result)
    return bytes(result.SerializeToString())


class _ServedModel(nn.Module):
    """A policy's model, with one more column at the front of each input.

    That of the numbers holds the seller's value, and that of the codes is not read. So neither input ever has a width
    of 0, which runtimes handle badly.
    """

    def __init__(self, policy: Policy) -> None:
        super().__init__()
        self.model = policy.model
        self.has_value = policy.spec.seller_value is not None

    def forward(self, numeric: Tensor, codes: Tensor) -> Tensor:
        inputs = [numeric[:, 1:], codes[:, 1:]]
        if self.has_value:
            inputs.append(numeric[:, 0])
        reserve: Tensor = self.model(*inputs)
        return reserve


def _export_model(policy: Policy) -> onnx.ModelProto:
    """The model alone, as PyTorch exports it, with a prefix on every name so that none meets one of the encoder's."""
    layout = policy.encoder.layout
    numeric = torch.zeros(_EXAMPLE_ROWS, 1 + len(layout.numeric), dtype=torch.float64)
    codes = torch.zeros(_EXAMPLE_ROWS, 1 + len(layout.labels), dtype=torch.long)
    any_number_of_rows = {0: torch.export.Dim.DYNAMIC}
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(), redirect_stdout(io.StringIO()):
            warnings.simplefilter("ignore")
            program = torch.onnx.export(
                _ServedModel(policy).eval(),
                (numeric, codes),
                input_names=["numeric", "codes"],
                dynamic_shapes=(any_number_of_rows, any_number_of_rows),
                opset_version=OPSET,
                dynamo=True,
                verbose=False,
                optimize=False,
            )
    except torch.onnx.OnnxExporterError as error:
        cause = str(error.__cause__ or error).strip().splitlines()[0]
        raise InputError(f"PyTorch cannot export this {policy.model.name} model to ONNX: {cause}") from None
    assert program is not None
    model = onnx.compose.add_prefix(program.model_proto, _MODEL_PREFIX)
    for node in model.graph.node:
        # These hold stack traces, with the paths of the machine that exported.
        del node.metadata_props[:]
    _part_transposes_from_products(model.graph)
    return model


def _part_transposes_from_products(graph: onnx.GraphProto) -> None:
    """onnxruntime 1.22 to 1.25 fuse the two into an operator that they lack for doubles, and fail to load the file.

    A reshape to the same shape, which copies nothing, keeps them apart.
    """
    factors = {name for node in graph.node if node.op_type == "MatMul" for name in node.input}
    nodes = []
    for node in graph.node:
        nodes.append(node)
        if node.op_type == "Transpose" and node.output[0] in factors:
            result = node.output[0]
            node.output[0] = f"{result}/transposed"
            nodes.append(helper.make_node("Shape", node.output, [f"{result}/shape"]))
            nodes.append(helper.make_node("Reshape", [node.output[0], f"{result}/shape"], [result], allowzero=1))
    graph.CopyFrom(helper.make_graph(nodes, graph.name, graph.input, graph.output, graph.initializer))


def _made_up_requests(policy: Policy, rows: int) -> pl.DataFrame:
    """A column for every input that the policy's graph can have. They are the same at each call."""
    rng = np.random.default_rng(0)
    spec = policy.spec
    columns = {"rows": pl.Series(np.zeros(rows))}
    for column in policy.encoder.feature_columns:
        columns[column.name] = column.made_up_values(rng, rows)
    if policy.encoder.time_column is not None:
        columns[str(spec.time)] = policy.encoder.time_column.made_up_values(rng, rows)
    if spec.value_column:
        typical_price = policy.metrics.get("revenue") or 1
        columns[spec.value_column] = pl.Series(rng.random(rows) * typical_price)
    if policy.keeps_floors:
        columns[str(spec.floor)] = pl.Series(rng.lognormal(size=rows))
    if currency := currency_input(policy):
        columns[currency] = pl.Series(rng.choice(list(_rates_by_spelling(policy)), rows))
    if spec.quality:
        columns[spec.quality] = pl.Series(rng.uniform(*_MADE_UP_QUALITIES, rows))
    return pl.DataFrame(columns)
