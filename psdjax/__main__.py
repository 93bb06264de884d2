from psdjax.cli import main

main()
