"""Three imperfect ways to tell whether a number is prime."""

import attrs

from xmlpipeline import Context


@attrs.frozen
class Inputs:
    number: int = attrs.field(validator=attrs.validators.ge(3))


@attrs.frozen
class Question:
    inputs: Inputs


@attrs.frozen
class Vote:
    decision: str
    answer: str
    confidence: float


def by_division(question: Question, ctx: Context) -> Vote:
    n = question.inputs.number
    for divisor in range(2, min(n, 1000)):
        if n % divisor == 0:
            return Vote("composite", f"{n} is {divisor} times {n // divisor}.", 1.0)
    return Vote("prime", f"{n} has no small divisor.", 1.0 if n < 1000**2 else 0.5)


def by_fermat(question: Question, ctx: Context) -> Vote:
    n = question.inputs.number
    if pow(2, n - 1, n) == 1:
        return Vote("prime", f"{n} passes Fermat's test to base 2.", 0.7)
    return Vote("composite", f"{n} fails Fermat's test to base 2.", 0.99)


def by_miller_rabin(question: Question, ctx: Context) -> Vote:
    n = question.inputs.number
    exponent = n - 1
    while exponent % 2 == 0 and pow(2, exponent, n) == 1:
        exponent //= 2
    power = pow(2, exponent, n)
    if power == 1 or (power == n - 1 and exponent < n - 1):
        return Vote("prime", f"{n} is a strong probable prime to base 2.", 0.9)
    return Vote("composite", f"2 is a witness that {n} is composite.", 0.99)
