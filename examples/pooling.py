"""Haverly's pooling problem in Pyomo. Local solvers may stop at a profit of 0 or 100; the best is 400.

Two crude oils meet in a pool, and a third goes straight to the two products. The pool's sulphur content
multiplies its flows, which makes the problem nonconvex.
"""

import pyomo.environ as pyo

import moments.pyomo  # noqa: F401 - registers the solver

cost, sulphur = {"A": 6, "B": 16, "C": 10}, {"A": 3, "B": 1, "C": 2}
price, demand, most_sulphur = {"X": 9, "Y": 15}, {"X": 100, "Y": 200}, {"X": 2.5, "Y": 1.5}

m = pyo.ConcreteModel()
m.feed = pyo.Var(["A", "B"], bounds=(0, 300))
m.pooled = pyo.Var(list(price), bounds=(0, 200))
m.direct = pyo.Var(list(price), bounds=(0, 200))
m.content = pyo.Var(bounds=(1, 3))
m.sold = pyo.Expression(list(price), rule=lambda m, p: m.pooled[p] + m.direct[p])

outflow = sum(m.pooled.values())
m.mass = pyo.Constraint(expr=sum(m.feed.values()) == outflow)
m.mix = pyo.Constraint(expr=sum(sulphur[s] * m.feed[s] for s in m.feed) == m.content * outflow)
m.market = pyo.Constraint(list(price), rule=lambda m, p: m.sold[p] <= demand[p])
m.quality = pyo.Constraint(
    list(price),
    rule=lambda m, p: m.content * m.pooled[p] + sulphur["C"] * m.direct[p] <= most_sulphur[p] * m.sold[p],
)
spent = sum(cost[s] * m.feed[s] for s in m.feed) + cost["C"] * sum(m.direct.values())
m.profit = pyo.Objective(expr=sum(price[p] * m.sold[p] for p in price) - spent, sense=pyo.maximize)
m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)

results = pyo.SolverFactory("moments").solve(m, timelimit=60)
print(f"{results.solver.termination_condition}: a profit of {pyo.value(m.profit):.2f}")
print(f"no plan earns more than {results.problem.upper_bound:.4f}; checked: {results.certificate.verify()}")
for variable in m.component_data_objects(pyo.Var):
    print(f"    {variable.name} = {variable.value:.2f}")
print(f"one more unit of demand for Y is worth {m.dual[m.market['Y']]:.2f}")
