package upstream

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// Now has no position, since the server does not show how far a reader of its binlog is.
func (db *mySQL) Now(ctx context.Context) (Moment, error) {
	rows, err := db.texts(ctx, "SELECT TIMESTAMPDIFF(MICROSECOND, '1970-01-01', UTC_TIMESTAMP(6)) DIV 1000")
	if err != nil {
		return Moment{}, err
	}
	millis, err := strconv.ParseInt(rows[0][0], 10, 64)
	return Moment{Time: millis}, err
}

const (
	// needsProcess is cheap, and is refused without the privilege. The process list would only be shorter.
	needsProcess = "SELECT 1 FROM information_schema.INNODB_CMP"
	accessDenied = "1227"

	dumpThreads = "SELECT USER, STATE FROM information_schema.PROCESSLIST WHERE COMMAND LIKE 'Binlog Dump%'"
	// sentAll is the part of an idle dump thread's state that all versions share.
	sentAll = "has sent all binlog"
)

// Delivery needs no position: a commit is in the binlog before it is visible, so a reader
// that has been sent all of it at any time after the moment has been sent the moment.
func (db *mySQL) Delivery(ctx context.Context, _ Moment) (Delivery, error) {
	granted, err := db.texts(ctx, needsProcess)
	var refusal *serverError
	if errors.As(err, &refusal) && refusal.code == accessDenied || err == nil && granted == nil {
		return Delivery{State: Hidden, Reason: "the user may not see the readers of the binlog; grant PROCESS to it"}, nil
	}
	if err != nil {
		return Delivery{}, err
	}
	threads, err := db.texts(ctx, dumpThreads)
	if err != nil {
		return Delivery{}, err
	}
	return threadDelivery(threads, db.upstream.ConnectorUser), nil
}

// threadDelivery judges the dump threads of a user, or all if that is empty. A replica has one just as a connector does.
func threadDelivery(threads [][]string, user string) Delivery {
	threads = slices.DeleteFunc(threads, func(thread []string) bool { return user != "" && thread[0] != user })
	if len(threads) == 0 {
		return Delivery{State: Behind, Reason: "no connector is reading the binlog; start it, or name the server that it reads"}
	}
	for _, thread := range threads {
		if !strings.Contains(thread[1], sentAll) {
			return Delivery{State: Behind, Reason: fmt.Sprintf("the binlog is still being sent to user %q", thread[0])}
		}
	}
	if user == "" {
		return Delivery{State: Unnamed, Reason: "nothing shows that the connector is among the readers of the binlog; set connector_user in the upstream block, or read its heartbeats"}
	}
	return Delivery{State: Sent}
}
