from bench.speed.study import main

main()
