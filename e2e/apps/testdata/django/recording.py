from django.contrib.auth.hashers import MD5PasswordHasher


class Hasher(MD5PasswordHasher):
    def verify(self, password, encoded):
        with open("checks", "a") as checks:
            checks.write("check\n")
        return super().verify(password, encoded)
