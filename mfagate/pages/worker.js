// You are signed out. This worker stands in for the app's until you sign in, and leaves its data alone.
"use strict";
self.addEventListener("install", () => self.skipWaiting());
self.addEventListener("activate", () => {
  // The page in view came from the app's worker, and the server has the sign-in page for it. Other tabs may hold unsaved work.
  self.clients.matchAll({ type: "window" }).then((pages) => {
    pages.filter((page) => page.visibilityState === "visible").forEach((page) => page.navigate(page.url).catch(() => {}));
  });
});
