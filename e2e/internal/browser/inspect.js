// Yields what is wrong with the page as it is shown now, one fault a line.
(() => {
  const faults = [];
  const all = (selector) => [...document.querySelectorAll(selector)];
  const shown = (selector) => all(selector).filter((e) => e.checkVisibility());
  const check = (ok, fault, e) => ok || faults.push(fault + (e ? ": " + e.outerHTML.slice(0, 120) : ""));
  const root = document.documentElement;

  check(root.scrollWidth <= root.clientWidth, "the page scrolls sideways");
  check(root.lang && all("main h1").length == 1, "the page needs a language and one heading");
  check(document.title.includes(all("h1")[0].textContent), "the title is not the heading");
  check(new Set(all("[id]").map((e) => e.id)).size == all("[id]").length, "an id comes twice");
  for (const e of all("[aria-describedby]")) {
    check(e.getAttribute("aria-describedby").split(" ").every((id) => document.getElementById(id)), "a description is missing", e);
  }
  for (const e of shown("img")) check((e.alt || e.closest(".brand")) && e.naturalWidth, "a picture is broken or has no text", e);
  for (const e of shown(".problem")) check(e.role == "alert", "a problem is not announced", e);
  for (const e of shown("input")) {
    check(e.labels.length == 1, "a field has no label", e);
    check(parseFloat(getComputedStyle(e).fontSize) >= 16, "a phone would zoom in on this field", e);
  }
  for (const e of shown("#code")) check(e.autocomplete == "one-time-code" && e.inputMode == "numeric", "no autofill for the code", e);
  for (const e of shown("input, button, .button, summary")) check((e.closest("label") ?? e).offsetHeight >= 44, "too small for a thumb", e);

  // WCAG 2, success criterion 1.4.3.
  const luminance = (colour) => {
    const [r, g, b] = colour.match(/[\d.]+/g).map((n) => n / 255).map((n) => (n <= 0.04045 ? n / 12.92 : ((n + 0.055) / 1.055) ** 2.4));
    return 0.2126 * r + 0.7152 * g + 0.0722 * b + 0.05;
  };
  const behind = (e) => {
    const colour = getComputedStyle(e).backgroundColor;
    return colour == "rgba(0, 0, 0, 0)" ? behind(e.parentElement) : colour;
  };
  for (const e of shown("main :not(img)")) {
    const ratio = luminance(getComputedStyle(e).color) / luminance(behind(e));
    check(Math.max(ratio, 1 / ratio) >= 4.5, "too little contrast", e);
  }
  return faults.join("\n");
})();
