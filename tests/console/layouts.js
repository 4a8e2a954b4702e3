// Lays out seeded random organisms, and gives what is wrong with the drawings.
async () => {
  const { layOut } = await import("/console/graph/layout.js");
  let seed = 1;
  const below = (limit) => (seed = (seed * 48271) % 2147483647) % limit;
  const overlap = (a, b) => a.x < b.x + b.width && b.x < a.x + a.width && a.y < b.y + b.height && b.y < a.y + a.height;
  const faults = [];
  for (let round = 0; round <= 60; round += 3) {
    const names = Array.from({ length: round }, (_, index) => `${"n".repeat(1 + below(30))}${index}`);
    const peers = () => (below(20) ? Array.from({ length: below(2 ** (round % 5) + 1) }, () => names[below(round)]) : ["*"]);
    const agents = names.map((name) => ({ name, peers: peers() }));
    const room = { width: 300 + below(1200), height: 600 };
    const { nodes, edges, width, height } = layOut(agents, room, (name) => 8 * name.length);
    const places = [...nodes.values()];
    const fault = (text) => faults.push(`${round} agents: ${text}`);
    if (!names.every((name) => nodes.has(name))) fault("one is missing");
    if (places.some((a) => places.some((b) => a !== b && overlap(a, b)))) fault("two overlap");
    if (!places.every((a) => a.x > -1 && a.y > -1 && a.x + a.width < width + 1 && a.y + a.height < height + 1)) fault("one is outside");
    if (room.width > 900 && Math.min(room.width / width, room.height / height) < 0.25) fault("it is too small to make out");
    if (!edges.every(({ points }) => points.every(({ x, y }) => Number.isFinite(x + y)))) fault("an edge leads nowhere");
  }
  return faults;
}
