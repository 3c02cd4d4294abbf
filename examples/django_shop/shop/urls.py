from django.urls import path

from shop import views

urlpatterns = [path("questions", views.ask), path("questions/<run_id>", views.answer)]
