// Queries times the same SQL on ingestd and on PostgreSQL, which hold the same
// rows and indexes. docs/performance.md has the method.
//
//	go run ./bench/queries
//	go run ./bench/queries -keep /var/tmp/queries -run '^tpch/q(2|19)$' -explain
//	go run ./bench/queries -keep /var/tmp/queries -run app/scan -profile cpu.pprof
//	go run ./bench/queries -keep /var/tmp/queries -serve
//
// An error or a wrong result fails the benchmark, once every query has run. A
// missed target is only reported, since it depends on the machine.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"regexp"
	"syscall"
	"time"
)

// options are the command's flags.
type options struct {
	scale   scale
	filter  string
	rounds  int
	atLeast time.Duration
	timeout time.Duration
	keep    string
	binary  string
	profile string
	explain bool
	serve   bool
}

func main() {
	var opts options
	flag.Float64Var((*float64)(&opts.scale), "scale", 0.1, "TPC-H's scale factor; 0.1 also gives the application a million purchases")
	flag.StringVar(&opts.filter, "run", "", "run only the queries whose names, such as tpch/q19 or app/max_key, match this `regexp`")
	flag.IntVar(&opts.rounds, "rounds", 5, "the least number of timed runs of each query on each server")
	flag.DurationVar(&opts.atLeast, "at-least", 300*time.Millisecond, "add rounds until a query has been timed for this long")
	flag.DurationVar(&opts.timeout, "timeout", 30*time.Second, "the limit on one run of a query")
	flag.StringVar(&opts.keep, "keep", "", "keep the loaded data in this `folder`, and reuse it (default a temporary one)")
	flag.StringVar(&opts.binary, "ingestd", "", "the `program` to measure (default a build of this module)")
	flag.StringVar(&opts.profile, "profile", "", "write a CPU profile of ingestd, without the loading, to this `file`")
	flag.BoolVar(&opts.explain, "explain", false, "also print each query and both servers' EXPLAIN ANALYZE")
	flag.BoolVar(&opts.serve, "serve", false, "only start the servers, print how to reach them, and serve until interrupted")
	flag.Parse()
	chosen, err := opts.choose(flag.Args())
	if err != nil {
		fmt.Fprintln(os.Stderr, "queries:", err)
		os.Exit(2)
	}

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err = run(ctx, opts, chosen, os.Stdout, os.Stderr)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "queries:", err)
		os.Exit(1)
	}
}

// choose checks the command line and returns the sets, with only the queries that it asks for.
func (o options) choose(args []string) ([]set, error) {
	if len(args) > 0 {
		return nil, fmt.Errorf("unexpected argument %q; -help lists the flags", args[0])
	}
	if valid := o.scale >= minScale && o.scale <= maxScale; !valid {
		return nil, fmt.Errorf("-scale must be from %v to %v", minScale, maxScale)
	}
	if o.rounds < 1 || o.timeout < time.Millisecond {
		return nil, errors.New("-rounds must be 1 or more, and -timeout 1ms or more")
	}
	filter, err := regexp.Compile(o.filter)
	if err != nil {
		return nil, fmt.Errorf("-run: %w", err)
	}
	var chosen []set
	for _, s := range []set{tpchQueries(o.scale), appQueries(o.scale)} {
		var matching []query
		for _, q := range s.queries {
			if filter.MatchString(s.name + "/" + q.name) {
				matching = append(matching, q)
			}
		}
		if len(matching) > 0 {
			chosen = append(chosen, set{s.name, matching})
		}
	}
	if len(chosen) == 0 {
		return nil, fmt.Errorf("no query's name matches %q; names look like tpch/q19 and app/max_key", o.filter)
	}
	return chosen, nil
}
