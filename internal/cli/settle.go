package cli

import (
	"context"
	"errors"

	"github.com/spf13/cobra"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/server/control"
	"github.com/ingestd/ingestd/pipeline/repair"
)

func (a *app) settleCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "settle -c PATH TABLE [--column NAME [--value SQL | --withhold]]",
		Short: "Say what the older rows of a withheld column hold, or accept a table that has drifted",
		Args:  cobra.ExactArgs(1),
		Example: "  ingestd settle -c ingestd.hcl orders --column note --value NULL\n" +
			"  ingestd settle -c ingestd.hcl orders --column title --value _old_name",
	}
	column := command.Flags().String("column", "", "the withheld column; without it, the table's rows are accepted as they are")
	value := command.Flags().String("value", "", "an SQL expression over the row; without it, the rows that need one are only counted")
	withhold := command.Flags().Bool("withhold", false, "withhold a column that is served, to go on past a halt on it")
	command.MarkFlagsMutuallyExclusive("value", "withhold")
	return a.withConfig(command, func(ctx context.Context, c *config.Config, args []string) error {
		if *column == "" && (*value != "" || *withhold) {
			return usageError{errors.New("--value and --withhold go with --column")}
		}
		done, err := a.sendRepair(ctx, c, control.Repair{Settle: &repair.Settle{Table: args[0], Column: *column, Value: *value, Withhold: *withhold}})
		if err != nil {
			return err
		}
		switch {
		case *column == "":
			a.printLine("Table %q no longer counts as drifted. Its rows are as they were.", args[0])
		case *withhold:
			a.printLine("Column %q is withheld until all its values are known.", *column)
		default:
			a.printLine("Gave %s a value. Column %q of table %q is served.", plural(done.Settled, "row"), *column, args[0])
		}
		return nil
	})
}
