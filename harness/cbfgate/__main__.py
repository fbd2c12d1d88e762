from cbfgate.commands.cli import main

main()
