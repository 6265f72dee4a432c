from allsteps.cli import main

main()
