package cli

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/server/control"
	"github.com/ingestd/ingestd/pipeline/repair"
)

func (a *app) repairCommands() []*cobra.Command {
	return []*cobra.Command{
		a.compactCommand(), a.backupCommand(), a.restoreCommand(),
		a.pauseCommand(), a.resumeCommand(), a.skipCommand(), a.rebuildCommand(), a.recoverCommand(),
		group("dead-letters", "List, retry and drop the events that could not be applied", a.listLettersCommand(), a.retryLettersCommand(), a.dropLettersCommand()),
		group("resync", "Bring a table level with a new snapshot of its source", a.resyncCommands()...),
		group("guard", "Change what deduplication remembers", a.resetGuardCommand()),
		group("sink", "Repair an outbound sink", a.resetSinkCommand()),
		group("offsets", "Change where a pipeline reads", a.resetCommand()),
	}
}

// mend sends a repair, and returns its outcome.
func (a *app) mend(ctx context.Context, c *config.Config, r control.Repair) (control.Repaired, error) {
	reply, _, err := a.call(ctx, c, &control.Request{Repair: r})
	return reply.Repaired, err
}

// repair sends a request that restarts a pipeline, and says when it goes on.
func (a *app) repair(ctx context.Context, c *config.Config, name string, r control.Repair) error {
	reply, running, err := a.call(ctx, c, &control.Request{Repair: r})
	switch {
	case err != nil:
		return err
	case slices.Contains(reply.Paused, name):
		fmt.Fprintf(a.stdout, "Pipeline %q is paused until `ingestd resume`.\n", name)
	case running:
		fmt.Fprintf(a.stdout, "Pipeline %q tries again; `ingestd status` shows how it fares.\n", name)
	default:
		fmt.Fprintf(a.stdout, "Pipeline %q will try again when the daemon starts.\n", name)
	}
	return nil
}

// withPipeline is withConfig for a command whose one argument names a pipeline.
func (a *app) ofPipeline(c *cobra.Command, body func(ctx context.Context, c *config.Config, name string) error) *cobra.Command {
	c.Args = cobra.ExactArgs(1)
	return a.configured(c, func(ctx context.Context, c *config.Config, args []string) error {
		if err := knownPipeline(c, args[0]); err != nil {
			return err
		}
		return body(ctx, c, args[0])
	})
}

// addConfirmation adds the --yes flag to a command, and returns a function that asks the
// user a question. Unless the user agrees, it fails with "nothing was <done>".
func (a *app) asking(c *cobra.Command) func(question, done string) error {
	yes := c.Flags().BoolP("yes", "y", false, "do not ask")
	answers := bufio.NewReader(a.stdin)
	return func(question, done string) error {
		if *yes {
			return nil
		}
		fmt.Fprint(a.stderr, question, " [y/N] ")
		answer, err := answers.ReadString('\n')
		if err != nil { // no answer is a no, and has not ended the line
			fmt.Fprintln(a.stderr)
		}
		answer = strings.ToLower(strings.TrimSpace(answer))
		if answer == "y" || answer == "yes" {
			return nil
		}
		return fmt.Errorf("nothing was %s; answer y, or add --yes", done)
	}
}

func (a *app) compactCommand() *cobra.Command {
	return a.configured(&cobra.Command{
		Use:     "compact -c PATH",
		Short:   "Give back the disk space of deleted rows and dropped columns",
		Example: "  ingestd compact -c ingestd.hcl",
	}, func(ctx context.Context, c *config.Config, _ []string) error {
		_, _, err := a.call(ctx, c, &control.Request{Compact: true})
		if err == nil {
			fmt.Fprintln(a.stdout, "The store is compacted.")
		}
		return err
	})
}

func (a *app) pauseCommand() *cobra.Command {
	return a.ofPipeline(&cobra.Command{
		Use:     "pause -c PATH PIPELINE",
		Short:   "Stop a pipeline until it is resumed, across restarts too",
		Example: "  ingestd pause -c ingestd.hcl orders",
	}, func(ctx context.Context, c *config.Config, name string) error {
		return a.repair(ctx, c, name, control.Repair{Pause: &name})
	})
}

func (a *app) resumeCommand() *cobra.Command {
	c := &cobra.Command{
		Use:     "resume -c PATH PIPELINE",
		Short:   "Have a halted or paused pipeline go on",
		Example: "  ingestd resume -c ingestd.hcl orders",
	}
	renamed := c.Flags().Bool("renamed", false, "the table was renamed at the source: read on under its new name")
	return a.ofPipeline(c, func(ctx context.Context, c *config.Config, name string) error {
		return a.repair(ctx, c, name, control.Repair{Resume: &name, Renamed: *renamed})
	})
}

func (a *app) skipCommand() *cobra.Command {
	c := &cobra.Command{
		Use:     "skip -c PATH PIPELINE --topic TOPIC --partition N --offset N",
		Short:   "Move one event to the table _dead_letters, and go on",
		Example: "  ingestd skip -c ingestd.hcl orders --topic shop.public.orders --partition 3 --offset 1042",
	}
	var skip repair.Skip
	c.Flags().StringVar(&skip.Topic, "topic", "", "the topic, stream or file")
	c.Flags().Int32Var(&skip.Partition, "partition", 0, "the partition")
	c.Flags().Int64Var(&skip.Offset, "offset", -1, "the event's offset")
	c.Flags().BoolVar(&skip.Rebuild, "rebuild", false, "skip it in the pipeline's rebuild instead")
	return a.ofPipeline(c, func(ctx context.Context, c *config.Config, name string) error {
		skip.Pipeline = name
		if skip.Topic == "" || skip.Offset < 0 {
			return usageError{errors.New("--topic and --offset are needed; the `halted` log line has the whole command")}
		}
		if !skip.Rebuild {
			return a.repair(ctx, c, name, control.Repair{Skip: &skip})
		}
		_, err := a.mend(ctx, c, control.Repair{Skip: &skip})
		if err == nil {
			fmt.Fprintln(a.stdout, "The rebuild will leave that event out; `ingestd rebuild` goes on with it.")
		}
		return err
	})
}

func (a *app) resetCommand() *cobra.Command {
	c := &cobra.Command{
		Use:   "reset -c PATH PIPELINE --to earliest|latest|TIME|OFFSET",
		Short: "Move a pipeline within what its source holds",
		Long: "Move a pipeline within what its source holds. Moving back applies events again, and moving on\n" +
			"leaves events out, so it shows the moves and asks first.",
		Example: `  ingestd offsets reset -c ingestd.hcl orders --to earliest
  ingestd offsets reset -c ingestd.hcl orders --to 2026-01-31T08:00:00Z --dry-run
  ingestd offsets reset -c ingestd.hcl orders --topic shop.public.orders --partition 3 --to latest --yes`,
	}
	var reset repair.Reset
	c.Flags().StringVar(&reset.Topic, "topic", "", "only this topic, stream or file")
	c.Flags().Int32Var(&reset.Partition, "partition", -1, "only this partition")
	to := c.Flags().String("to", "", "earliest, latest, a time with its zone, a time ago such as -2h, or an offset in the one partition")
	dryRun := c.Flags().Bool("dry-run", false, "only show the moves")
	ask := a.asking(c)
	return a.ofPipeline(c, func(ctx context.Context, c *config.Config, name string) error {
		reset.Pipeline = name
		reset.DryRun = true
		if ok := aim(&reset, *to); !ok {
			return usageError{errors.New("--to must be earliest, latest, a time such as 2026-01-31T08:00:00Z or -2h, or with --topic and --partition an offset")}
		}
		planned, err := a.mend(ctx, c, control.Repair{Reset: &reset})
		a.printMoves(planned.Moves)
		if err != nil || *dryRun {
			return err
		}
		if err := ask("Events that have been applied are skipped, unless they have no position or `ingestd guard reset` came first.\nEvents may be applied a second time, or never. Move these offsets?", "moved"); err != nil {
			return err
		}
		reset.DryRun = false
		return a.repair(ctx, c, name, control.Repair{Reset: &reset})
	})
}

// parseResetTarget sets the target of reset from the --to flag, and reports whether it is valid.
func aim(reset *repair.Reset, to string) bool {
	if offset, err := strconv.ParseInt(to, 10, 64); err == nil {
		reset.Offset = &offset
		return reset.Topic != "" && reset.Partition >= 0
	}
	if ago, err := time.ParseDuration(to); err == nil {
		reset.Time = time.Now().Add(ago)
		return ago < 0
	}
	if at, err := time.Parse(time.RFC3339, strings.ToUpper(strings.Replace(to, " ", "T", 1))); err == nil {
		reset.Time = at
		return !at.IsZero()
	}
	reset.Latest = strings.EqualFold(to, "latest")
	return reset.Latest || strings.EqualFold(to, "earliest")
}

func (a *app) printMoves(moves []repair.Move) {
	for _, m := range moves {
		fmt.Fprintf(a.stdout, "%s partition %d: from %s to %s\n", printable(m.Topic), m.Partition, offsetText(m.From), offsetText(m.To))
	}
}

func offsetText(offset int64) string {
	if offset < 0 {
		return "none"
	}
	return fmt.Sprint(offset)
}

func (a *app) resetGuardCommand() *cobra.Command {
	c := &cobra.Command{
		Use:   "reset -c PATH PIPELINE",
		Short: "Forget the events that a pipeline has seen, so that they apply again",
		Long: "Forget the events that a pipeline has seen, and how far each key has come. Events that were skipped\n" +
			"before stay skipped, unless `ingestd offsets reset` has them read again.",
		Example: "  ingestd guard reset -c ingestd.hcl orders",
	}
	ask := a.asking(c)
	return a.ofPipeline(c, func(ctx context.Context, c *config.Config, name string) error {
		if err := ask("An event that comes late, or again, will be applied. Reset the guard?", "reset"); err != nil {
			return err
		}
		return a.repair(ctx, c, name, control.Repair{ResetGuard: &name})
	})
}

// describeRepair says what is unfinished, and how to end it.
func describeRepair(r repair.Status) string {
	if r.Kind == repair.KindResync {
		return fmt.Sprintf("Table %q has had a resync under way since %s. End it with `ingestd resync finish` or `ingestd resync cancel`.",
			r.Table, r.Since.Format(time.RFC3339))
	}
	return fmt.Sprintf("Table %q has an unfinished rebuild, %s behind. `ingestd rebuild` of pipeline %q goes on with it, or with --cancel gives it up.",
		r.Table, plural(r.Behind, "offset"), r.Pipeline)
}
