// Swaps in the latest page every second, until the study is done.
let shown = "";

async function refresh() {
  try {
    const response = await fetch(location.href);
    if (!response.ok) throw new Error(response.statusText);
    const html = await response.text();
    if (html !== shown) {
      shown = html;
      const page = new DOMParser().parseFromString(html, "text/html");
      document.querySelector("main").replaceWith(page.querySelector("main"));
    }
    document.getElementById("offline").hidden = true;
  } catch {
    document.getElementById("offline").hidden = false;
  }
  if (document.querySelector("main").dataset.done !== "true") setTimeout(refresh, 1000);
}

document.getElementById("save").search = location.search;
refresh();
