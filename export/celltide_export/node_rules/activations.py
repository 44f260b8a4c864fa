"""Activations that are composed of the core's functions. Exporters write GELU and SiLU as such compositions too."""

from celltide.arrays import Ints
from celltide_export.instructions import Function
from celltide_export.lowering import Lowering, Node
from celltide_export.node_rules.registry import rule
from celltide_export.operands import Held

# ONNX's defaults
_SELU_ALPHA = 1.67326319
_SELU_GAMMA = 1.05070102


@rule("LeakyRelu")
def _leaky_relu(lowering: Lowering, node: Node) -> Ints:
    """With a slope of at most 1, it is the larger of the value and the value times the slope. Else the smaller."""
    values = Held(node.operand())
    slope = node.attributes.get("alpha", 0.01)
    sloped = lowering.apply(Function.MUL, values, slope)
    return lowering.map(Function.MAX if slope <= 1 else Function.MIN, values, sloped)


@rule("PRelu")
def _learned_slope(lowering: Lowering, node: Node) -> Ints:
    apply = lowering.apply
    values, slope = node.inputs
    negative_part = apply(Function.MUL, apply(Function.MIN, values, 0.0), slope)
    return apply(Function.ADD, apply(Function.RELU, values), negative_part).at


def _elu(lowering: Lowering, values: Held, alpha: float, exponent: Held) -> Held:
    """The value where it is positive, and elsewhere alpha × (exp(exponent) − 1). Both have the same sign."""
    apply = lowering.apply
    power = apply(Function.EXP, apply(Function.MIN, exponent, 0.0))
    negative_part = apply(Function.MUL, apply(Function.SUB, power, 1.0), alpha)
    return apply(Function.ADD, apply(Function.RELU, values), negative_part)


@rule("Elu")
def _exponential_unit(lowering: Lowering, node: Node) -> Ints:
    values = Held(node.operand())
    return _elu(lowering, values, node.attributes.get("alpha", 1.0), values).at


@rule("Selu")
def _scaled_exponential_unit(lowering: Lowering, node: Node) -> Ints:
    values = Held(node.operand())
    unscaled = _elu(lowering, values, node.attributes.get("alpha", _SELU_ALPHA), values)
    return lowering.apply(Function.MUL, unscaled, node.attributes.get("gamma", _SELU_GAMMA)).at


@rule("Celu")
def _smooth_exponential_unit(lowering: Lowering, node: Node) -> Ints:
    values = Held(node.operand())
    alpha = node.attributes.get("alpha", 1.0)
    if alpha <= 0:
        raise node.refusal("with an alpha that is not positive")
    return _elu(lowering, values, alpha, lowering.apply(Function.DIV, values, alpha)).at


@rule("Softplus")
def _softplus(lowering: Lowering, node: Node) -> Ints:
    """relu(x) + log(1 + exp(−|x|)), in which no power overflows."""
    apply = lowering.apply
    values = Held(node.operand())
    power = apply(Function.EXP, apply(Function.MUL, apply(Function.ABS, values), -1.0))
    bend = apply(Function.LOG, apply(Function.ADD, power, 1.0))
    return apply(Function.ADD, apply(Function.RELU, values), bend).at


@rule("Softsign")
def _softsign(lowering: Lowering, node: Node) -> Ints:
    apply = lowering.apply
    values = Held(node.operand())
    return apply(Function.DIV, values, apply(Function.ADD, apply(Function.ABS, values), 1.0)).at


def _ramp(lowering: Lowering, values: Held, slope: float, middle: float) -> Held:
    """A straight line, held between 0 and 1."""
    apply = lowering.apply
    line = apply(Function.ADD, apply(Function.MUL, values, slope), middle)
    return apply(Function.MIN, apply(Function.RELU, line), 1.0)


@rule("HardSigmoid")
def _hard_sigmoid(lowering: Lowering, node: Node) -> Ints:
    return _ramp(lowering, Held(node.operand()), node.attributes.get("alpha", 0.2), node.attributes.get("beta", 0.5)).at


@rule("HardSwish")
def _hard_swish(lowering: Lowering, node: Node) -> Ints:
    values = Held(node.operand())
    return lowering.map(Function.MUL, values, _ramp(lowering, values, slope=1 / 6, middle=0.5))


@rule("ThresholdedRelu")
def _thresholded_relu(lowering: Lowering, node: Node) -> Ints:
    values = Held(node.operand())
    passes = lowering.apply(Function.GREATER, values, node.attributes.get("alpha", 1.0))
    return lowering.map(Function.MASK, values, passes)
