from harvestopt.cli import main

main()
