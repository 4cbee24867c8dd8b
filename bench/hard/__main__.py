from bench.hard.study import main

main()
