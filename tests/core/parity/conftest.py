from tests.protecting import quick_par2, small_groups  # noqa: F401
