from tests.testing.conftest import quick_compilation as quick_compilation
