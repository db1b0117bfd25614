// You are signed out. This worker stands in for the app's until you sign in, and leaves its data alone.
"use strict";
self.addEventListener("install", () => self.skipWaiting());
self.addEventListener("activate", () => {
  // These pages came from the app's worker. The server has the sign-in page for them.
  self.clients.matchAll({ type: "window" }).then((pages) => pages.forEach((page) => page.navigate(page.url).catch(() => {})));
});
