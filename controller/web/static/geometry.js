// Finding free room on the map, and things near a point. A box is a centre and a size.

const overlap = (a, b) =>
  Math.max(0, Math.min(a.x + a.w / 2, b.x + b.w / 2) - Math.max(a.x - a.w / 2, b.x - b.w / 2)) *
  Math.max(0, Math.min(a.y + a.h / 2, b.y + b.h / 2) - Math.max(a.y - a.h / 2, b.y - b.h / 2));

/** The box of size `w` by `h` beside `at` that covers the least of `taken`, and stays within `world`. */
export function freeBox(at, w, h, margin, taken, world) {
  const sides = [[0, -1], [1, 0], [-1, 0], [1, -0.5], [-1, -0.5], [0.5, -1], [-0.5, -1], [1, -1], [-1, -1], [1, 1], [-1, 1], [0, 1]];
  const boxes = [1, 2.3].flatMap((far) =>
    sides.map(([dx, dy]) => ({ x: at.x + dx * (w / 2 + margin * far), y: at.y + dy * (h / 2 + margin * far), w, h })),
  );
  const covered = (box) => taken.reduce((sum, other) => sum + overlap(box, other) * (other.weight ?? 1), 0);
  const costs = boxes.map((box, rank) => covered(box) + 50 * (w * h - overlap(box, world)) + rank * margin * 0.3);
  return boxes[costs.indexOf(Math.min(...costs))];
}

/** For each pair of boxes, the index of the one to take so that the chosen boxes and `taken` overlap little. */
export function leastCovered(pairs, taken) {
  const chosen = pairs.map(() => 0);
  pairs.forEach((pair, own) => {
    const others = [...taken, ...pairs.map((other, at) => other[chosen[at]]).filter((_, at) => at !== own)];
    const [usual, other] = pair.map((box) => others.reduce((sum, near) => sum + overlap(box, near), 0));
    chosen[own] = other < usual / 2 ? 1 : 0;
  });
  return chosen;
}

/** Small boxes along a line, to keep things off it. */
export function along(a, b, size, weight) {
  const steps = Math.ceil(Math.hypot(b.x - a.x, b.y - a.y) / size);
  const point = (step) => ({ x: a.x + ((b.x - a.x) * step) / steps, y: a.y + ((b.y - a.y) * step) / steps });
  return Array.from({ length: steps }, (_, step) => ({ ...point(step), w: size, h: size, weight }));
}

/** The index of the point that an arrow key most likely means, or -1. */
export function towards(from, [dx, dy], points) {
  const costs = points.map(({ x, y }) => {
    const ahead = (x - from.x) * dx + (y - from.y) * dy;
    return ahead > 0.5 ? ahead + 2 * Math.abs((x - from.x) * dy - (y - from.y) * dx) : Infinity;
  });
  const least = Math.min(...costs);
  return least < Infinity ? costs.indexOf(least) : -1;
}
