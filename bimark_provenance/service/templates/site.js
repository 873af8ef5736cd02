const form = document.querySelector("#check");
if (form) {
  const carriesFiles = (event) => event.dataTransfer.types.includes("Files");
  document.addEventListener("dragover", (event) => {
    if (!carriesFiles(event)) return;
    event.preventDefault();
    form.classList.add("dropping");
  });
  document.addEventListener("dragleave", () => form.classList.remove("dropping"));
  document.addEventListener("drop", (event) => {
    if (!carriesFiles(event)) return;
    event.preventDefault();
    form.classList.remove("dropping");
    const first = new DataTransfer();
    first.items.add(event.dataTransfer.files[0]);
    form.elements.file.files = first.files;
    form.querySelector("button").focus();
  });
}

// The server keeps no result, so this tab's own storage serves Back and Reload.
const main = document.querySelector("main");

function keep() {
  const id = `result-${Date.now()}-${Math.random().toString(36).slice(2)}`;
  const saved = JSON.stringify({ title: document.title, html: main.innerHTML });
  const older = Object.keys(sessionStorage).filter((key) => key.startsWith("result-")).sort();
  for (;;) {
    try {
      sessionStorage.setItem(id, saved);
      return history.replaceState(null, "", `/result?id=${id}`);
    } catch (error) {
      // What could never fit must not push the earlier results out.
      if (!older.length || saved.length > 5e6) throw error;
      sessionStorage.removeItem(older.shift());
    }
  }
}

function restore() {
  const id = new URLSearchParams(location.search).get("id") ?? "";
  const saved = id.startsWith("result-") && JSON.parse(sessionStorage.getItem(id));
  if (!saved) return;
  document.title = saved.title;
  main.innerHTML = saved.html;
}

try {
  const { holder } = main.dataset;
  // A page that refuses a request may not know the holder. Only signing in or out changes it.
  if ((holder || "signedOut" in main.dataset) && sessionStorage.getItem("holder") !== holder) {
    sessionStorage.clear();
    sessionStorage.setItem("holder", holder);
  }
  if ("keep" in main.dataset) keep();
  if ("restore" in main.dataset) restore();
} catch {
  if ("keep" in main.dataset) {
    const notice = document.createElement("p");
    notice.className = "banner warn";
    notice.textContent = "This browser could not keep this result. Download what you need before you leave the page.";
    main.querySelector(".banner").after(notice);
  }
}
