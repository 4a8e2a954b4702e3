// Decides what the graph shows: which boxes there are, and which are linked. It knows nothing of the page.

export const CONSOLE = "console";
/** Stands for all agents as the peer of those that may address any, which spares an edge to each. */
export const ANYONE = "*";

/** So many agents with the same callers and the same peers share a frame, and its edges. */
const SMALLEST_GROUP = 6;
/** The console reaches every agent. It is linked to the likely entries only where those are few. */
const MAX_ENTRIES = 8;

/**
 * From `[{name, peers}]`, makes `{boxes: [{id, members, caption}], links: [{from, to, implied}]}`.
 * A box without a caption is one name.
 */
export function topology(agents) {
  const peers = new Map(agents.map((agent) => [agent.name, peersOf(agent, agents)]));
  if ([...peers.values()].some((names) => names.includes(ANYONE))) peers.set(ANYONE, []);
  const boxes = [single(CONSOLE), ...group(peers)];
  const boxOf = new Map(boxes.flatMap((box) => box.members.map((name) => [name, box.id])));
  const links = new Map();
  for (const [name, targets] of peers) {
    for (const target of targets) {
      const [from, to] = [boxOf.get(name), boxOf.get(target)];
      links.set(`${from} ${to}`, { from, to, implied: target === ANYONE });
    }
  }
  const entries = entriesOf(boxes.slice(1), [...links.values()]);
  const ways = entries.length <= MAX_ENTRIES ? entries.map((to) => ({ from: CONSOLE, to, implied: true })) : [];
  return { boxes, links: [...ways, ...links.values()] };
}

function single(name) {
  return { id: name, members: [name], caption: null };
}

function peersOf(agent, agents) {
  const others = agents.map(({ name }) => name).filter((name) => name !== agent.name);
  const named = others.filter((name) => agent.peers.includes(name));
  const namesAll = named.length === others.length && agents.every(({ peers }) => peers.length >= others.length);
  return agent.peers.includes(ANYONE) || (namesAll && others.length >= SMALLEST_GROUP) ? [ANYONE] : named;
}

function group(peers) {
  const names = [...peers.keys()];
  const callersOf = (name) => names.filter((other) => peers.get(other).includes(name));
  const neighbourhood = (name) => (name === ANYONE ? ANYONE : `${callersOf(name)}>${peers.get(name)}`);
  return [...Map.groupBy(names, neighbourhood)].flatMap(([shared, members]) => {
    if (members.length < SMALLEST_GROUP) return members.map(single);
    const caption = `${members.length} agents ${shared === ">" ? "without peers" : "with the same links"}`;
    return [{ id: `(${members[0]})`, members, caption }];
  });
}

/** Boxes from which all others can be reached: those that nothing leads to, then one of each closed cycle. */
function entriesOf(boxes, links) {
  const onward = Map.groupBy(links, (link) => link.from);
  const called = new Set(links.map((link) => link.to));
  const ids = boxes.map((box) => box.id);
  const reached = new Set();
  const entries = [];
  for (const id of [...ids.filter((each) => !called.has(each)), ...ids.filter((each) => onward.has(each))]) {
    if (reached.has(id)) continue;
    entries.push(id);
    const found = new Set([id]);
    for (const each of found) {
      reached.add(each);
      for (const link of onward.get(each) ?? []) found.add(link.to);
    }
  }
  return entries;
}
