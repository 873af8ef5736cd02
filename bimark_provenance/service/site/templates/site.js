const main = document.querySelector("main");
const fileInputs = [...main.querySelectorAll("input[type=file]")];

function element(tag, className, text = "") {
  return Object.assign(document.createElement(tag), { className, textContent: text });
}

// A form that gives a download stays on the screen, and so would its earlier error.
function clearErrors() {
  if (main.querySelector("form")) main.querySelectorAll("[role=alert]").forEach((it) => it.remove());
}
main.addEventListener("submit", clearErrors);

for (const input of fileInputs) {
  // The browser itself shows only how many there are.
  const names = element("ul", "chosen");
  input.addEventListener("change", () => {
    clearErrors();
    names.replaceChildren(...[...input.files].map((file) => element("li", "name", file.name)));
    if (input.files.length > 1) input.after(names);
    else names.remove();
  });
}

if (fileInputs.length) {
  const { form } = fileInputs[0];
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
    if ([...event.dataTransfer.items].some((item) => item.webkitGetAsEntry()?.isDirectory)) {
      clearErrors();
      const refusal = element("p", "banner bad", "A folder cannot be sent, so nothing was added. Drop its files, or a zip archive of it.");
      refusal.setAttribute("role", "alert");
      return form.before(refusal);
    }
    const input = fileInputs.includes(event.target) ? event.target : fileInputs[0];
    input.files = event.dataTransfer.files;
    input.dispatchEvent(new Event("change"));
    form.querySelector("button").focus();
  });
}

// Only the text's own box scrolls, so that the verdict stays in view.
function showMatches(within) {
  for (const box of within.querySelectorAll(".text, .redline")) {
    const first = box.querySelector("mark, del, ins, .moved");
    if (!first || box.closest("details:not([open])")) continue;
    const below = first.getBoundingClientRect().top - box.getBoundingClientRect().top;
    box.scrollTop += below - box.clientHeight / 5;
  }
}
main.addEventListener("toggle", (event) => showMatches(event.target), true);

// The server keeps no result, so this tab's own storage serves Back and Reload.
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
    const notice = element("p", "banner warn", "This browser could not keep this result. Download what you need before you leave the page.");
    main.querySelector(".banner").after(notice);
  }
}
showMatches(main);
