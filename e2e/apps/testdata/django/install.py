import sys

import django
from django.core.management import call_command

django.setup()
call_command("migrate", verbosity=0)

from django.contrib.auth.models import User

for name in sys.argv[2:]:
    User.objects.create_superuser(name, name + "@example.com", password=sys.argv[1])
