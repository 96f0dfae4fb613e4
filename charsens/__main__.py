from charsens.cli.app import main

main()
