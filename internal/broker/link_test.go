package broker

import (
	"context"
	"errors"
	"io"
	"net"
	"os"
	"testing"
	"testing/synctest"
	"time"
)

func TestAReadTimesOutOnSilenceAndNotOnDuration(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		near, far := net.Pipe()
		conn := &patientConn{Conn: near}
		go func() {
			for range 100 {
				time.Sleep(900 * time.Millisecond)
				_, _ = far.Write([]byte{0})
			}
		}()
		if err := conn.SetReadDeadline(time.Now().Add(time.Second)); err != nil {
			t.Fatal(err)
		}
		if read, err := io.ReadAll(conn); len(read) != 100 || !errors.Is(err, os.ErrDeadlineExceeded) {
			t.Errorf("read %d bytes until %v", len(read), err)
		}
	})
}

func TestARequestWaitsWhileItsLinkIsBusy(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		link := new(Link)
		ctx, cancel := link.WithTimeout(t.Context(), time.Second)
		defer cancel()
		for range 100 {
			link.received.Add(busyRate)
			time.Sleep(300 * time.Millisecond)
		}
		if ctx.Err() != nil {
			t.Fatal("it ended on a busy link")
		}
		time.Sleep(3 * time.Second)
		if !errors.Is(ctx.Err(), context.DeadlineExceeded) {
			t.Errorf("on a silent link its error is %v", ctx.Err())
		}
	})
}
