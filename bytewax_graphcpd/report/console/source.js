// Where the console's data comes from: a live view asks its job, and a report unpacks the same answers from itself.

const GIVE_UP_MS = 8000;

function liveSource() {
  async function ask(path, query = {}, patience = 8 * GIVE_UP_MS) {
    try {
      const answer = await fetch(`${path}?${new URLSearchParams(query)}`, { signal: AbortSignal.timeout(patience) });
      if (answer.ok) return await answer.json();
    } catch {
      // It is the same to the page why there is no answer.
    }
    throw new NoAnswer();
  }

  return {
    news: (version) => ask("news", { version }, GIVE_UP_MS),
    network: () => ask("network"),
    heat: (from, to, step) => ask("heat", { from, to, step }),
    traces: async (names, from, to) =>
      (await ask("traces", [["from", from], ["to", to], ...names.map((name) => ["sensor", name])])).map(withTimes),
    study: (incident) => ask("study", { incident }),
  };
}

function reportSource() {
  const [packs, unpacked] = [document.querySelectorAll(".pack"), new Map()];

  function unpack(number) {
    if (!unpacked.has(number)) {
      const stream = new Blob([bytesOf(packs[number].textContent)])
        .stream()
        .pipeThrough(new DecompressionStream("deflate"));
      unpacked.set(number, new Response(stream).json());
    }
    return unpacked.get(number);
  }

  async function trace(name) {
    const number = view.network.index.get(name);
    if (number === undefined) return { lines: [] };
    return withTimes((await unpack(1 + Math.floor(number / data.perPack)))[number % data.perPack]);
  }

  return {
    news: async () => (await unpack(0)).news,
    network: async () => (await unpack(0)).network,
    heat: async () => (await unpack(0)).heat,
    traces: (names) => Promise.all(names.map(trace)),
    study: async (incident) => new Map((await unpack(0)).studies).get(incident) ?? {},
  };
}

function bytesOf(base64) {
  const letters = atob(base64);
  const bytes = new Uint8Array(letters.length);
  for (let n = 0; n < letters.length; n++) bytes[n] = letters.charCodeAt(n);
  return bytes;
}

// Each time is sent as the step from the last.
function withTimes(trace) {
  for (const line of trace.lines) {
    let time = 0;
    line.times ??= line.steps.map((step) => (time += step));
  }
  return trace;
}

const source = data.isLive ? liveSource() : reportSource();
