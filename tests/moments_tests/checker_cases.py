"""Small certificates written out directly: valid ones, and forgeries that each one guard of the checker stops."""

import json

ONE, X, Y = [[1]], [[1, 0]], [[1, 1]]
MINUS_X, XX = [[-1, 0]], [[1, 0, 0]]
UNIT = [X, [[1], [-1, 0]]]  # 0 ≤ x ≤ 1
BOXED = [
    {"rule": "narrow", "fact": 0, "ends": [[0, 0, None]]},
    {"rule": "narrow", "fact": 1, "ends": [[0, None, 1]]},
]
LONG = "9" * 4000
END = {"rule": "end"}


def problem(objective=(), variables="x", **items):
    empty = {"ratios": [], "inequalities": [], "equalities": [], "psd": []}
    return {"variables": list(variables), "sense": "min", "objective": objective} | empty | items


def document(claim, stated, **items):
    header = {"format": "moment-geometry certificate", "version": 2}
    return header | {"claim": claim, "problem": stated} | items


def bound(stated, *steps, value=0, **items):
    return document("bound", stated, bound=value, steps=steps, **items)


def combine(claim, *terms, **hints):
    return {"rule": "combine", "claim": claim, "terms": terms} | hints


def narrow(fact, *ends, **hints):
    return {"rule": "narrow", "fact": fact, "ends": ends} | hints


def suppose(negative):
    return {"rule": "suppose", "negative": negative}


def stationary(active=(), columns=(0,)):
    return {"rule": "stationary", "active": active, "columns": columns}


def squares(*basis, **items):
    return {"basis": basis, "factor": [[1]] * len(basis)} | items


def unbounded(stated, *curve):
    return document("unbounded", stated, curve=curve)


def integral(value=0, multipliers=(), steps=((),), measures=None, **items):
    stated = {"sense": "min", "objective": [0, []], "inequalities": [], "equalities": []} | items
    stated["measures"] = measures or [problem()]
    return document("integral", stated, bound=value, multipliers=multipliers, steps=steps)


T, MINUS_T = [[1, 1]], [[1, -1]]
MOTZKIN = [[1, 0, 0, 0, 0, 1, 1], [1, 0, 0, 1, 1, 1, 1], [-3, 0, 0, 1, 1], [1]]
HALF_SQUARED = [[1, 0, 0], [-1, 0]]  # x² − x, which is −1/4 at 1/2
BY_CASES = [
    *BOXED,
    suppose(HALF_SQUARED),
    suppose([[1, 0], [-1]]),
    combine(HALF_SQUARED),
    END,
    combine(HALF_SQUARED),
    END,
]
MASS_AT_MOST_ONE = [[1, [[-1]]]]

VALID = {
    "square": bound(problem(XX), combine(XX, [1, [], squares(X)])),
    "weaker bound": bound(problem(XX), combine(XX), value=-1),
    "maximum": bound(problem(X, sense="max", inequalities=UNIT), combine(UNIT[1], [1, [1]]), value=1),
    "integer cases": bound(problem(HALF_SQUARED, inequalities=UNIT, integers=[0]), *BY_CASES),
    "matrix minor": bound(
        problem([[1, 0, 1], [-1]], "xy", psd=[[[X, ONE], [ONE, Y]]]),
        combine([[1, 0, 1], [-1]], [1, [["minor", 0, [0, 1]]]]),
    ),
    "absolute value": bound(
        problem(Y, "xy", definitions=[[1, "max", 1, X, MINUS_X]]), combine(Y, ["1/2", [0]], ["1/2", [1]])
    ),
    "means": bound(
        problem([[1, 0, 0], [1, 1, 1], [-2, 0, 1]], "xy"),
        combine([[1, 0, 0], [1, 1, 1], [-2, 0, 1]], means=[[0, 1]]),
    ),
    "infeasible": document(
        "infeasible", problem(inequalities=[[[-1, 0, 0], [-1]]]), steps=[narrow(0, [0, 1, 0])]
    ),
    "ray": unbounded(problem(MINUS_X, inequalities=[X], integers=[0]), T),
    "negative": document("negative", problem(HALF_SQUARED), point=["1/2"]),
    "sos": document("sos", problem([[4, 0, 0]]), terms=[[4, [], squares(X)]]),
    "motzkin": document("not_sos", problem(MOTZKIN, "xy"), moments=[[1, 0, 0, 1, 1]]),
    "integral": integral(-1, [1], [[combine([])]], objective=[0, [[-1]]], inequalities=MASS_AT_MOST_ONE),
}

# The cause of the refusal -> forgeries. Each claims something false, or is malformed.
FORGED = {
    "more arithmetic": [
        bound(problem(psd=[[[[]] * 14] * 14]), combine([], [1, [["minor", 0, list(range(14))]]])),
        bound(problem(), combine([[1, *[0] * 400]]), box={"lower": [LONG], "upper": [LONG]}),
    ],
    "not a whole number": [bound(problem(X, inequalities=[X]), combine(X, [1, [-1]]))],
    "not a number": [bound(problem(X), value="1e9999999999")],
    "stands twice": [json.dumps(VALID["square"])[:-1] + ', "bound": 0}'],
    "not JSON": ["[" * 100_000, "", '{"bound": ' + "1" * 5000 + "}"],
    "a degree is above": [
        bound(problem([[1, *[0] * 401]])),
        bound(problem(X, inequalities=[[[1, *[0] * 300]]]), combine(X, [1, [0, 0]])),
    ],
    "needs a row": [bound(problem(XX), combine(XX, [1, [], squares(X, factor=[[1], [1]])]))],
    "not shown to be semidefinite": [
        bound(problem([[-1, 0, 0]]), combine([[-1, 0, 0]], [1, [], squares(X, gram=[[-1]])])),
        bound(
            problem([[1], [4, 0], [1, 0, 0]]),
            combine(
                [[1], [4, 0], [1, 0, 0]], [1, [], squares(ONE, X, factor=[[0], [0]], gram=[[1], [2, 1]])]
            ),
        ),
    ],
    "malformed": [
        bound(problem(XX), combine(XX, [1, [], squares(X, gram=[[float("nan")]])])),
        bound(problem(XX), combine(XX), value=float("nan")),
        bound(problem(XX), END) | {"steps": [{"rule": "derive"}]},
    ],
    "does not know": [bound(problem(XX, constraints=["x >= 1"]), combine(XX))],
    "one name": [unbounded(problem([[1, 0, 1]], "xx"), T, MINUS_T)],
    "not printable": [bound(problem(XX, ["x\nvalid"]), combine(XX))],
    "not symmetric": [bound(problem(psd=[[[ONE, X], [MINUS_X, ONE]]]))],
    "unknown definition": [bound(problem(Y, "xy", definitions=[[1, "root", 2, X, Y]]), combine(Y, [1, [0]]))],
    "unknown variable": [bound(problem(Y))],
    "no such bound": [bound(problem(X), combine(X, [1, [["lower", 0]]]))],
    "weight is negative": [bound(problem(MINUS_X, inequalities=[X]), combine(MINUS_X, [-1, [0]]))],
    "may be multiplied": [bound(problem(MINUS_X, inequalities=[X]), combine(MINUS_X, [1, [0], [[-1]]]))],
    "may be substituted": [bound(problem(MINUS_X, inequalities=[X]), combine(MINUS_X, modulo=[[[0, 0]]]))],
    "do not add up to the claim": [
        bound(problem(X), combine(X)),
        bound(problem([[1, 0, 1]], "xy"), combine([[1, 0, 1]], means=[[0, 1]])),
        bound(problem(HALF_SQUARED, inequalities=UNIT), *BY_CASES),
        bound(
            problem([[1, 0, 0, 0, 0], [-1, 0, 0]]),
            combine([[1, 0, 0, 0, 0], [-1, 0, 0]], cuts=[[0, [-1, 1]]]),
        ),
        document(
            "infeasible",
            problem(inequalities=[[[-1, 0, 0]]]),
            steps=[{"rule": "combine", "terms": [[1, [0]]]}],
        ),
    ],
    "not opposite": [
        bound(
            problem(MINUS_X, inequalities=[X]),
            {"rule": "equal", "facts": [0, 0]},
            combine(MINUS_X, [-1, [1]]),
        )
    ],
    "may be negated": [
        bound(problem(MINUS_X, inequalities=[X]), narrow(0, [0, None, 0], negated=True), combine(MINUS_X))
    ],
    "no maximum": [
        bound(problem(X, "xy", inequalities=[[[1, 0], [1, 1]]]), narrow(0, [0, 0, None]), combine(X))
    ],
    "lower end cuts": [
        bound(problem(X, inequalities=[X]), narrow(0, [0, 1, None]), combine([[1, 0], [-1]]), value=1),
        bound(
            problem(X, inequalities=[X], integers=[0]),
            narrow(0, [0, "1/2", None]),
            combine([[1, 0], [-1]]),
            value=1,
        ),
        document("infeasible", problem(inequalities=[[[-1, 0, 0]]]), steps=[narrow(0, [0, 1, 0])]),
    ],
    "upper end cuts": [bound(problem(MINUS_X, inequalities=UNIT), narrow(1, [0, None, 0]), combine(MINUS_X))],
    "exists already": [bound(problem(X), {"rule": "define", "variable": 0, "value": ONE}, combine(X))],
    "may be 0": [
        document(
            "infeasible",
            problem(equalities=[X]),
            steps=[
                {"rule": "define", "variable": 1, "reciprocal": X},
                combine([[-1]], [1, [1]], [-1, [0], Y]),
            ],
        )
    ],
    "not shown to be impossible": [bound(problem(X), suppose(X), END)],
    "do not apply": [
        bound(
            problem(X),
            suppose(X),
            stationary(),
            combine(X, [1, [1], X]),
            END,
            box={"lower": [-1], "upper": [1]},
        ),
        bound(problem(X, inequalities=UNIT, integers=[0]), *BOXED, suppose([[1, 0], [-1]]), stationary()),
        bound(problem(X, inequalities=UNIT), *BOXED, suppose([[1, 0], [-1]]), suppose(MINUS_X), stationary()),
    ],
    "has a new variable": [
        bound(
            problem(X, inequalities=UNIT),
            *BOXED,
            {"rule": "define", "variable": 1, "value": X},
            suppose([[1, 1], [-1]]),
            stationary(),
        )
    ],
    "box is not finite": [bound(problem(X), suppose(X), stationary(), combine(X, [1, [1], X]), END)],
    "not square": [
        bound(problem(X, inequalities=UNIT), *BOXED, suppose([[1, 0], [-1]]), stationary(columns=[0, 0]))
    ],
    "do not end with the claim": [
        bound(problem(XX), combine(XX), value=1e-300),
        bound(problem(MINUS_X), suppose(X)),
        document("infeasible", problem(), steps=[]),
    ],
    "does not fit": [unbounded(problem(MINUS_X, "xy", inequalities=[[[1, 1], [-1]]]), T)],
    "not whole on the curve": [
        unbounded(problem(MINUS_X, "xy", equalities=[[[2, 1], [-1]]], integers=[1]), T, [[0, "1/2"]])
    ],
    "breaks an inequality": [unbounded(problem(MINUS_X, inequalities=UNIT), T)],
    "breaks an equality": [unbounded(problem(MINUS_X, equalities=[X]), T)],
    "breaks a matrix": [unbounded(problem(MINUS_X, psd=[[[ONE, X], [X, ONE]]]), T)],
    "is 0 on the curve": [unbounded(problem(MINUS_X, "xy", ratios=[[ONE, Y]]), T, [])],
    "does not fall": [unbounded(problem(XX), T), unbounded(problem([[-1]]), T)],
    "negative on a square": [document("not_sos", problem(XX), moments=[[-1, 0, 0]])],
    "does not separate": [document("not_sos", problem(XX), moments=XX)],
    "an unknown item": [integral(mass=1)],
    "negative multiplier": [
        integral(1, [-1], [[combine([])]], objective=[0, ONE], inequalities=MASS_AT_MOST_ONE)
    ],
    "do not give the bound": [integral(1), integral("inf")],
    "has an objective": [integral(measures=[problem(ratios=[[ONE, X]])], steps=[[combine([])]])],
    "not a certificate": [VALID["square"] | {"format": "other"}],
    "reads version 2": [VALID["square"] | {"version": 3}],
    "about a polynomial": [document("sos", problem([[-1, 0, 0]], sense="max"), terms=[[1, [], squares(X)]])],
    "not negative there": [document("negative", problem(XX), point=[0])],
    "has constraints": [document("sos", problem(X, inequalities=[X]), terms=[[1, [0]]])],
    "add up to the objective": [document("sos", problem(X), terms=[])],
}


def text_of(case):
    return case if isinstance(case, str) else json.dumps(case)
