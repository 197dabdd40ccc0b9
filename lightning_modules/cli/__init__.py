import sys
def main():
    from lightning_modules.cli.fit import run
    run(sys.argv[2:])
