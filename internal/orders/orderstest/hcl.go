package orderstest

import (
	"strings"

	"github.com/ingestd/ingestd/internal/orders"
)

// Table declares the table "orders" with the given settings, and no index unless they have one.
func Table(settings ...string) string { return block(orders.TableStart, settings) }

// Pipeline declares the pipeline "orders" with the given settings, among which must be a table or a rule.
func Pipeline(settings ...string) string { return block(orders.PipelineStart, settings) }

func block(start string, settings []string) string {
	return start + strings.Join(settings, "\n") + "\n}\n"
}
