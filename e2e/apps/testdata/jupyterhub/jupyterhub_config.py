c.JupyterHub.bind_url = "http://127.0.0.1:@PORT@"
c.JupyterHub.hub_bind_url = "http://127.0.0.1:@PORT2@"
c.ConfigurableHTTPProxy.api_url = "http://127.0.0.1:@PORT3@"
c.JupyterHub.default_url = "/hub/home"

# This stands in for PAM, which would need accounts on the machine.
c.JupyterHub.authenticator_class = "shared-password"
c.SharedPasswordAuthenticator.user_password = "@PASSWORD@"
c.Authenticator.allow_all = True

c.JupyterHub.spawner_class = "simple"
c.SimpleLocalProcessSpawner.home_dir_template = "@DIR@/home/{username}"
c.Spawner.ip = "127.0.0.1"
c.Spawner.http_timeout = c.Spawner.start_timeout = 300
c.Spawner.args = [
    "--allow-root",
    "--LabApp.news_url=",
    "--LabApp.extension_manager=readonly",
    "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
]
