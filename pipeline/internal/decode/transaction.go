package decode

import (
	"errors"
	"fmt"
	"strings"

	"github.com/cespare/xxhash/v2"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/format"
	"github.com/ingestd/ingestd/pipeline/internal/halt"
	"github.com/ingestd/ingestd/pipeline/internal/route"
)

// Part is what a message has to do with a source transaction.
type Part struct {
	// Transaction is a hash of its identifier, or zero for none.
	Transaction uint64
	// Step is the message's number in it. For its end, it is the count of its messages that the pipeline reads.
	Step int64
	// Ends says that the message is its end.
	Ends bool
}

func partOf(c *config.Pipeline, m *change.Message, result *format.Result) (Part, error) {
	if result.Transaction == "" {
		return Part{}, nil
	}
	part := Part{Transaction: xxhash.Sum64String(result.Transaction) | 1, Ends: result.Ended != nil}
	// Debezium names a table's topic by the prefix of the transaction topic.
	prefix := c.TransactionTopic[:strings.LastIndex(c.TransactionTopic, ".")+1]
	switch {
	case c.Source.Kind == config.File:
		prefix = "" // a file is no table's topic, so it is taken to have them all
	case part.Ends && m.Partition != 0:
		return Part{}, halt.Pipeline(errors.New("the transaction topic must have one partition, or the order of transactions is lost"))
	case !part.Ends && (!strings.HasPrefix(m.Topic, prefix) || !strings.HasSuffix(m.Topic, result.Table)):
		return Part{}, halt.Pipeline(fmt.Errorf("with transaction_topic, a table's topic must be named as Debezium does by default, such as %q", prefix+result.Table))
	}
	if !part.Ends {
		part.Step = result.Step
	}
	for table, messages := range result.Ended {
		if prefix == "" || route.Reads(c, prefix+table) {
			part.Step += messages
		}
	}
	return part, nil
}
