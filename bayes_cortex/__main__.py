from bayes_cortex.cli import main

if __name__ == "__main__":
    main()
