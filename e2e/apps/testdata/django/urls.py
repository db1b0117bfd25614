from django.contrib import admin
from django.contrib.auth.views import LoginView
from django.urls import include, path

urlpatterns = [
    path("admin/", admin.site.urls),
    path(
        "accounts/login/",
        LoginView.as_view(template_name="admin/login.html", redirect_authenticated_user=True),
    ),
    path("accounts/", include("django.contrib.auth.urls")),
    # A login route that no profile lists
    path("side-door/", LoginView.as_view(template_name="admin/login.html")),
]
