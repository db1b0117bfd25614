module.exports = {
	uiHost: "127.0.0.1",
	uiPort: @PORT@,
	flowFile: "flows.json",
	credentialSecret: false,
	adminAuth: {
		type: "credentials",
		users: username => Promise.resolve({ username, permissions: "*" }),
		// Records each check of a password.
		authenticate(username, password) {
			require("fs").appendFileSync("@DIR@/checks", "check\n");
			return Promise.resolve(password === "@PASSWORD@" ? { username, permissions: "*" } : null);
		},
	},
	telemetry: { enabled: false, updateNotification: false },
	externalModules: { palette: { allowInstall: false } },
	editorTheme: { palette: { catalogues: [] } },
};
