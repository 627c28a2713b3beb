// The address says what the detail shows, as in #sensor=ID, so that it can be sent to someone else.

const addressOf = (place) =>
  `#${Object.entries(place)
    .map(([key, value]) => `${key}=${encodeURIComponent(value)}`)
    .join("&")}`;
const link = (place, ...children) => make("a", { href: addressOf(place) }, ...children);
const sensorLink = (sensor) => link({ sensor }, sensor);

// A plus sign stands for itself, as it does in an id that someone has typed into the address.
function placeOf(address) {
  return Object.fromEntries(new URLSearchParams(address.replace(/^#/, "").replaceAll("+", "%2B")));
}

function writeAddress(place, isNew) {
  try {
    history[isNew ? "pushState" : "replaceState"](null, "", addressOf(place));
  } catch {
    // A report in a notebook's frame has no address of its own.
  }
}

function go(place) {
  if (addressOf(place) !== location.hash) writeAddress(place, true);
  return detail.open(place);
}

document.addEventListener("click", (event) => {
  const address = event.target.closest?.("a")?.getAttribute("href");
  if (!address?.startsWith("#") || event.ctrlKey || event.metaKey || event.shiftKey) return;
  event.preventDefault();
  go(placeOf(address));
});
