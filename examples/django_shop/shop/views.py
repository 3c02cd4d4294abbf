"""One view starts a job and another reports on it, so that no request waits for a model."""

from django.http import Http404, JsonResponse
from django.views.decorators.http import require_GET, require_POST

from celeriac import Client, InputError, NotFoundError

client = Client()


@require_POST
def ask(request):
    # A real shop takes the customer from request.user.
    deps = {"customer": request.POST.get("customer", "")}
    try:
        run = client.submit("support", request.POST.get("question", ""), deps=deps)
    except InputError as error:
        return JsonResponse({"error": str(error)}, status=400)
    return JsonResponse({"id": run.id}, status=202)


@require_GET
def answer(request, run_id):
    try:
        run = client.run(run_id)
        status = run.info().status
    except (InputError, NotFoundError):
        raise Http404 from None
    content = run.result().content if status == "completed" else None
    return JsonResponse({"status": status, "answer": content})
