"use strict";
(() => {
  if (!window.PublicKeyCredential) return;
  for (const part of document.querySelectorAll(".passkey")) part.hidden = false;
  document.getElementById("no-passkey")?.remove();
  const button = document.getElementById("passkey");
  if (!button) return;

  const form = button.form;
  const bytes = (text) => Uint8Array.from(atob(text.replace(/-/g, "+").replace(/_/g, "/")), (c) => c.charCodeAt(0));
  const text = (data) => btoa(String.fromCharCode(...new Uint8Array(data))).replace(/\+/g, "-").replace(/\//g, "_").replace(/=/g, "");

  async function ask() {
    const { create, get } = JSON.parse(button.dataset.options);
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

  button.addEventListener("click", async () => {
    if (!form.reportValidity()) return;
    const problem = document.getElementById("passkey-problem");
    problem.hidden = true;
    try {
      form.querySelector("input[name=passkey]").value = await ask();
      form.submit();
    } catch (error) {
      problem.textContent = error.name === "InvalidStateError"
        ? "That device already holds a passkey for this account."
        : "The passkey step was cancelled or did not finish. You can try again.";
      problem.hidden = false;
    }
  });

  if ("passkeyOnly" in form.dataset) {
    form.addEventListener("submit", (event) => {
      event.preventDefault();
      button.click();
    });
  } else if (!form.querySelector("[autofocus], #password")) {
    button.focus();
  }
})();
