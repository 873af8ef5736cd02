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
