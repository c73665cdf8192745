from vqc.cli import main

main()
