from cbfgate.cli import main

main()
