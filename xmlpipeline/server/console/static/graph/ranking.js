// Gives each box of a connected graph a column, so that as many links as may be point to the right.

/**
 * Returns `{ranks, edges}`. An edge is `{left, right, links}`: the one or two links between a pair of boxes,
 * of which `left` has the lower rank.
 */
export function rank(ids, links) {
  const edges = breakCycles(ids, pairUp(ids, links));
  const into = Map.groupBy(edges, (edge) => edge.right);
  const outOf = Map.groupBy(edges, (edge) => edge.left);
  const ranks = new Map();
  const rankOf = (id) => {
    if (!ranks.has(id)) ranks.set(id, Math.max(0, ...(into.get(id) ?? []).map((edge) => rankOf(edge.left) + 1)));
    return ranks.get(id);
  };
  ids.forEach(rankOf);
  // A box with more edges out than in shortens them by moving up to its nearest successor.
  for (const id of [...ranks.keys()].reverse()) {
    const onward = outOf.get(id) ?? [];
    if (onward.length > (into.get(id)?.length ?? 0)) {
      ranks.set(id, Math.min(...onward.map((edge) => ranks.get(edge.right))) - 1);
    }
  }
  return { ranks, edges };
}

/** Two boxes that address each other share an edge, which leads away from the nearer to an entry. */
function pairUp(ids, links) {
  const order = breadthFirst(ids, links);
  const pairs = Map.groupBy(links, (link) => [link.from, link.to].sort().join(" "));
  return [...pairs.values()].map((both) => {
    const [lead] = both.toSorted((a, b) => order.get(a.from) - order.get(b.from));
    return { left: lead.from, right: lead.to, links: both };
  });
}

function breadthFirst(ids, links) {
  const onward = Map.groupBy(links, (link) => link.from);
  const found = new Set();
  for (const start of sourcesFirst(ids, links.map((link) => link.to))) {
    if (found.has(start)) continue;
    found.add(start);
    for (const id of found) onward.get(id)?.forEach((link) => found.add(link.to));
  }
  return new Map([...found].map((id, index) => [id, index]));
}

function sourcesFirst(ids, targets) {
  const reached = new Set(targets);
  return ids.toSorted((a, b) => reached.has(a) - reached.has(b));
}

/** Turns round each edge that a depth-first walk finds leading back into its own path. */
function breakCycles(ids, edges) {
  const onward = Map.groupBy(edges, (edge) => edge.left);
  const visited = new Set();
  const path = new Set();
  const acyclic = [];
  const visit = (id) => {
    if (visited.has(id)) return;
    visited.add(id);
    path.add(id);
    for (const edge of onward.get(id) ?? []) {
      acyclic.push(path.has(edge.right) ? { ...edge, left: edge.right, right: edge.left } : edge);
      visit(edge.right);
    }
    path.delete(id);
  };
  sourcesFirst(ids, edges.map((edge) => edge.right)).forEach(visit);
  return acyclic;
}
