def pytest_configure(config):
    config.addinivalue_line("markers", "solver: set by Pyomo on the tests that we import from it")
