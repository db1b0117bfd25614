"""A new project's settings, with a cheap hasher that records each check."""

from project.settings import *

PASSWORD_HASHERS = ["recording.Hasher"]
ROOT_URLCONF = "urls"

# Together with redirect_authenticated_user, this makes a signed-in browser's
# redirect look exactly like a login.
SESSION_SAVE_EVERY_REQUEST = True

EMAIL_BACKEND = "django.core.mail.backends.console.EmailBackend"
