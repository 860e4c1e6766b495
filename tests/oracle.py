"""Slow, literal versions of the model and the filter. Nothing here imports bcnmesh.

An expression is a name, or a tuple of an operator and its operands.
"""

import math
import random
from collections import defaultdict
from dataclasses import dataclass, field
from itertools import product

import numpy as np


def stp(*matrices):
    result, *others = (np.asarray(matrix, dtype=float) for matrix in matrices)
    for other in others:
        common = math.lcm(result.shape[1], other.shape[0])
        left = np.kron(result, np.eye(common // result.shape[1]))
        result = left @ np.kron(other, np.eye(common // other.shape[0]))
    return result


def delta(rows, *numbers):
    return np.eye(rows)[:, [number - 1 for number in numbers]]


def states(variables):
    """In the order of their numbers."""
    return list(product((True, False), repeat=variables))


def marginals(belief):
    return np.asarray(belief) @ np.array(states(int(math.log2(np.shape(belief)[-1]))))


def value(expression, values):
    if isinstance(expression, str):
        return {"1": True, "0": False}[expression] if expression.isdigit() else values[expression]
    operator, *operands = expression
    results = [value(operand, values) for operand in operands]
    if operator == "!":
        return not results[0]
    return sum(results) == 1 if operator == "^" else (all if operator == "&" else any)(results)


def text(expression):
    if isinstance(expression, str):
        return expression
    operator, *operands = expression
    if operator == "!":
        return f"!({text(operands[0])})"
    return "(" + f" {operator} ".join(map(text, operands)) + ")"


def names(expression):
    if isinstance(expression, str):
        return set() if expression.isdigit() else {expression}
    return set().union(*map(names, expression[1:]))


@dataclass
class Model:
    rules: dict
    """Variable → a list of (probability, expression)."""
    flip: dict
    feedback: dict = field(default_factory=dict)
    disturbances: dict = field(default_factory=dict)
    sensors: list = field(default_factory=list)
    """For each sensor, a list of (expression, flip)."""

    def files(self):
        """The scenario's content, and the files that it refers to."""
        lines = ["format = 1", "[plant]", 'rules = "model.txt"', "[plant.flip]"]
        lines += [f"{name} = {chance}" for name, chance in self.flip.items()]
        lines += ["[plant.inputs]"]
        lines += [f'{name} = "{text(law)}"' for name, law in self.feedback.items()]
        lines += [f"{name} = {{ probability = {p} }}" for name, p in self.disturbances.items()]
        for number, bits in enumerate(self.sensors, 1):
            lines += ["[[sensors]]", f'name = "s{number}"']
            lines += [f"reads = {[text(bit) for bit, _ in bits]}", f"flip = {[p for _, p in bits]}"]
        lines += ["[network]", 'topology = "line"', "weight = 0.5"]
        rules = ["targets, factors, probabilities"]
        for name, rule in self.rules.items():
            rules += [f"{name}, {text(expression)}, {chance}" for chance, expression in rule]
        return "\n".join(lines).encode(), "random.toml", {"model.txt": "\n".join(rules).encode()}

    def moves(self):
        """(state, successor before the flips) → chance, summed over every draw that gives it."""
        every = states(len(self.rules))
        index = {state: position for position, state in enumerate(every)}
        moves = defaultdict(float)
        for state, draws in product(every, states(len(self.disturbances))):
            values = dict(zip([*self.rules, *self.disturbances], state + draws, strict=True))
            chance = math.prod(p if values[w] else 1 - p for w, p in self.disturbances.items())
            values |= {name: value(law, values) for name, law in self.feedback.items()}
            outcomes = [[(p, value(e, values)) for p, e in rule] for rule in self.rules.values()]
            for choice in product(*outcomes):
                successor = index[tuple(bit for _, bit in choice)]
                moves[index[state], successor] += chance * math.prod(p for p, _ in choice)
        return moves

    def flipped(self, belief):
        """Along the first axis."""
        index = np.arange(len(belief))
        for place, name in enumerate(reversed(self.rules)):
            chance = self.flip.get(name, 0)
            belief = (1 - chance) * belief + chance * belief[index ^ 1 << place]
        return belief

    def transition(self):
        matrix = np.zeros((2 ** len(self.rules),) * 2)
        for (state, successor), chance in self.moves().items():
            matrix[successor, state] = chance
        return self.flipped(matrix)

    def predictor(self):
        """e → Q e, for a model too large for `transition`."""
        moves = self.moves()
        sources, targets = np.array(list(moves)).T
        chances = np.array(list(moves.values()))

        def predict(belief):
            moved = np.zeros(len(belief))
            np.add.at(moved, targets, chances * belief[sources])
            return self.flipped(moved)

        return predict

    def bit_chances(self, sensor):
        """bits × states: the chance that the bit reads true."""
        every = [dict(zip(self.rules, state, strict=True)) for state in states(len(self.rules))]
        bits = self.sensors[sensor]
        return np.array([[1 - p if value(bit, state) else p for state in every] for bit, p in bits])

    def sensor_matrix(self, sensor):
        true = self.bit_chances(sensor)
        outputs = np.array(states(len(true)))
        return np.where(outputs[:, :, None], true, 1 - true).prod(axis=1)


def random_expression(chance, leaves, depth=2):
    if depth == 0 or chance.random() < 0.2:
        return chance.choice("01") if chance.random() < 0.05 else chance.choice(leaves)
    operator = chance.choice("!&|^")
    count = 1 if operator == "!" else 2
    return (operator, *(random_expression(chance, leaves, depth - 1) for _ in range(count)))


def random_model(
    seed, size, *, controls=2, disturbances=3, probabilistic=0.4, flips=(0, 0.01, 0.3, 1), bits=3
):
    chance = random.Random(seed)
    variables = [f"x{number}" for number in range(size)]
    feedback = {f"u{n}": random_expression(chance, variables) for n in range(controls)}
    noise = {f"w{n}": chance.choice([0, 0.1, 0.35, 0.5, 1]) for n in range(disturbances)}
    rules = {}
    for name in variables:
        shares = [1]
        if chance.random() < probabilistic:
            shares = chance.choice([[0.3, 0.7], [0.5, 0.25, 0.25]])
        leaves = [*variables, *feedback, *noise]
        rules[name] = [(share, random_expression(chance, leaves)) for share in shares]
    used = set().union(*(names(expression) for rule in rules.values() for _, expression in rule))
    return Model(
        rules,
        {name: chance.choice(flips) for name in variables},
        {name: law for name, law in feedback.items() if name in used},
        {name: p for name, p in noise.items() if name in used},
        [
            [
                (random_expression(chance, variables), chance.choice([0, 0.05, 0.2, 0.9]))
                for _ in range(chance.randint(1, bits))
            ]
            for _ in range(3)
        ],
    )


def posterior(transition, sensor, prior, outputs):
    """P(x(k) | y(1), …, y(k)), as a sum over every path. An output is from 1, or None."""
    total = np.zeros(len(prior))
    for path in product(range(len(prior)), repeat=len(outputs) + 1):
        chance = prior[path[0]]
        for before, after, output in zip(path, path[1:], outputs, strict=False):
            chance *= transition[after, before] * (sensor[output - 1, after] if output else 1)
        total[path[-1]] += chance
    return total / total.sum()


def closed_classes(transition):
    """Each closed class as (its states, its period), by Boolean matrix powers."""
    step = (transition > 0).astype(float)
    power, reach, periods = np.eye(len(step)), np.eye(len(step), dtype=bool), [0] * len(step)
    for length in range(1, 3 * len(step)):
        power = (step @ power > 0).astype(float)
        reach |= power > 0
        for state in np.flatnonzero(power.diagonal()):
            periods[state] = math.gcd(periods[state], length)
    recurrent = [i for i in range(len(step)) if reach[i][reach[:, i]].all()]
    return sorted({(tuple(np.flatnonzero(reach[:, i]).tolist()), periods[i]) for i in recurrent})


def perron(matrix, members=None):
    members = list(range(len(matrix)) if members is None else members)
    values, vectors = np.linalg.eig(matrix[np.ix_(members, members)])
    vector = np.zeros(len(matrix))
    vector[members] = vectors[:, values.real.argmax()].real
    return vector / vector.sum()


def radius(estimates, adjacency):
    """c₁, from sensors × states of ē."""
    degrees = adjacency.sum(axis=1)
    connectivity = np.linalg.eigvalsh(np.diag(degrees) - adjacency)[1]
    slowest = np.linalg.eigvalsh(adjacency - np.diag(1 + 2 * degrees)).max()
    spread = np.linalg.norm(estimates - np.mean(estimates, axis=0), axis=0)
    return math.sqrt((1 + degrees.max()) ** 2 - 2 * connectivity) * spread / abs(slowest)


def fuse_all(estimators, step, readings):
    """One lossless step of a whole network: name → (local belief, fused belief)."""
    sent = {name: node.observe(step, readings[name]) for name, node in estimators.items()}
    return {name: (node.local.belief, node.fuse(sent)) for name, node in estimators.items()}


def filtered(transition, prior, likelihoods):
    """The last belief of a plain filter. Each step has a list of vectors over the states."""
    belief = np.asarray(prior)
    for vectors in likelihoods:
        belief = math.prod(vectors, start=transition @ belief)
        belief = belief / belief.sum()
    return belief


def candidates(fused, radius, sensors):
    """Theorem 6's set, as state numbers."""
    margins = [c / math.sqrt(sensors) for c in radius]
    floor = max(chance - margin for chance, margin in zip(fused, margins, strict=True))
    return [at + 1 for at, chance in enumerate(fused) if chance + margins[at] >= floor - 1e-13]
