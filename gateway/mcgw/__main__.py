from mcgw.cli.main import main

main()
