// Command limiter measures the limiter beside other Go limiters, and at scale.
// It is a module of its own, so that users of the plugin do not inherit them.
//
//	go run . [-rounds 15] [-cpuprofile file] [-only name] compare|scale|stall
package main

import (
	"errors"
	"flag"
	"fmt"
	"log"
	"os"
	"runtime"
	"runtime/pprof"
	"slices"
)

func main() {
	rounds := flag.Int("rounds", 15, "how many interleaved rounds each median is taken from")
	profile := flag.String("cpuprofile", "", "write a CPU profile to this file")
	only := flag.String("only", "", "compare just this limiter, for a profile")
	flag.Parse()
	if err := run(flag.Arg(0), *rounds, *profile, *only); err != nil {
		log.Fatal(err)
	}
}

func run(what string, rounds int, profile, only string) error {
	field := slices.DeleteFunc(contenders(), func(c contender) bool { return only != "" && c.name != only })
	if rounds < 1 || len(field) == 0 {
		return errors.New("-rounds must be at least 1, and -only the name of a limiter in the table")
	}
	if profile != "" {
		file, err := os.Create(profile)
		if err != nil {
			return err
		}
		if err := pprof.StartCPUProfile(file); err != nil {
			return err
		}
		defer pprof.StopCPUProfile()
	}
	fmt.Printf("%s, %d callers\n", runtime.Version(), runtime.GOMAXPROCS(0))
	switch what {
	case "compare":
		compare(field, rounds)
	case "scale":
		scale(rounds)
	case "stall":
		return stall()
	default:
		return errors.New("say what to measure: compare, scale or stall")
	}
	return nil
}
