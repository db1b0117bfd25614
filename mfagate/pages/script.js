"use strict";

// The server never sees a fragment, and an app may keep its place there. A redirect keeps that of the form.
if (location.hash) {
  for (const name of ["action", "formaction", "href"]) {
    for (const e of document.querySelectorAll(`main [${name}^="/"]`)) e.setAttribute(name, e.getAttribute(name) + location.hash);
  }
  // A link to the page's own address would now only scroll, so the page takes another.
  for (const link of document.links) {
    if (link.href === location.href) link.addEventListener("click", () => history.replaceState(null, "", "?"));
  }
}

for (const button of document.querySelectorAll("[data-copy]")) {
  button.hidden = false;
  button.addEventListener("click", () => {
    // Unlike navigator.clipboard, this works over plain HTTP too.
    document.addEventListener("copy", (event) => {
      event.clipboardData.setData("text/plain", button.dataset.copy);
      event.preventDefault();
    }, { once: true });
    getSelection().selectAllChildren(button.previousElementSibling);
    if (document.execCommand("copy")) button.textContent = button.dataset.copied;
  });
}

(() => {
  if (!window.PublicKeyCredential) return;
  for (const part of document.querySelectorAll(".passkey")) part.hidden = false;
  document.getElementById("no-passkey")?.remove();
  const button = document.getElementById("passkey");
  if (!button) return;

  const form = button.form;
  const bytes = (text) => Uint8Array.from(atob(text.replace(/-/g, "+").replace(/_/g, "/")), (c) => c.charCodeAt(0));
  const text = (data) => btoa(String.fromCharCode(...new Uint8Array(data))).replace(/\+/g, "-").replace(/\//g, "_").replace(/=/g, "");

  async function ask(options) {
    const { create, get } = JSON.parse(options);
    const publicKey = create || get;
    publicKey.challenge = bytes(publicKey.challenge);
    if (create) publicKey.user.id = bytes(publicKey.user.id);
    for (const key of publicKey.allowCredentials || publicKey.excludeCredentials || []) key.id = bytes(key.id);

    const credential = await navigator.credentials[create ? "create" : "get"]({ publicKey });
    const response = { transports: credential.response.getTransports?.() };
    for (const name of ["clientDataJSON", ...(create ? ["attestationObject"] : ["authenticatorData", "signature", "userHandle"])]) {
      if (credential.response[name]) response[name] = text(credential.response[name]);
    }
    return JSON.stringify({ id: credential.id, rawId: text(credential.rawId), type: credential.type, response });
  }

  async function answer(event) {
    if (!form.reportValidity()) return;
    const problem = document.getElementById("passkey-problem");
    problem.hidden = true;
    try {
      form.querySelector("input[name=passkey]").value = await ask(event.currentTarget.dataset.options);
      form.submit();
    } catch (error) {
      problem.textContent = error.name === "InvalidStateError" ? problem.dataset.held : problem.dataset.failed;
      problem.hidden = false;
    }
  }
  for (const each of form.querySelectorAll("[data-options]")) each.addEventListener("click", answer);

  if ("passkeyOnly" in form.dataset) {
    form.addEventListener("submit", (event) => {
      event.preventDefault();
      button.click();
    });
  } else if (!form.querySelector("[autofocus], #password")) {
    button.focus();
  }
})();
