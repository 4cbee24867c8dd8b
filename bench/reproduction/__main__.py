from bench.reproduction.study import main

main()
