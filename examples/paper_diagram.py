"""The small diagram of Davarnia and Kiaghadi's paper, step by step.

The set is |x1| + |x2| + |x3| <= 4 on [-7, 8]^3, and each range is split at -2 and 3.
"""

import networkx as nx

from pyomo_ddnorm.inspection import function_diagram, longest_path, separate
from pyomo_ddnorm.plots import plot_diagram

diagram = function_diagram(abs, [[-7, -2, 3, 8]] * 3, budget=4)
state, layer = (nx.get_node_attributes(diagram, name) for name in ("state", "layer"))

print("1. A state is the least that a path has spent. An interval adds the least |x| on it.")
for _, head, arc in diagram.out_edges(0, data=True):
    if arc["label"] == arc["lower"]:
        print(f"   x1 in [{arc['lower']:g}, {arc['upper']:g}] leads to the state {state[head]:g}")

print("2. Paths that have spent the same meet in one node.")
states = {i: [state[node] for node in diagram if layer[node] == i] for i in (1, 2)}
for i, reached in states.items():
    print(f"   after x{i}, the states are", ", ".join(f"{spent:g}" for spent in reached))

print("3. Only paths within the budget reach the terminal. Arcs carry their intervals' ends.")
print(f"   {diagram.number_of_nodes()} nodes and {diagram.number_of_edges()} arcs")

print("4. A longest path bounds any linear function over the set.")
highest, lowest = longest_path(diagram, [1, 1, 1]), longest_path(diagram, [-1, -1, -1])
print(f"   {-lowest.length:g} <= x1 + x2 + x3 <= {highest.length:g}, and the box gives -21 and 24")

print("5. So a point outside the hull can be cut off. Algorithm 2 does it for (8, 8, 0):")
cut = separate(diagram, [8, 8, 0], method="subgradient")
print("  ", *(f"{a:+.3f} x{i}" for i, a in enumerate(cut.direction, 1)), f"<= {cut.bound:.3f}")

print("6. Finer intervals close in on the true maximum of x1 + x2 + x3, which is 4.")
maxima = {}
for count in (3, 15, 60, 150):
    breakpoints = [-7 + 15 * i / count for i in range(count + 1)]
    finer = function_diagram(abs, [breakpoints] * 3, budget=4, width=200)
    maxima[count] = longest_path(finer, [1, 1, 1]).length
    print(f"   {count:3} intervals: {maxima[count]:.4g}")

plot_diagram(diagram, [1, 1, 1]).figure.savefig("paper_diagram.png", dpi=150)
print("The diagram is drawn in paper_diagram.png.")
