from bench.draws.study import main

main()
