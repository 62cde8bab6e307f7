// An echo server and client on quic-go, as an independent peer for the tests.
//
// The server prints "listening on PORT". It echoes each two-way stream, each datagram, and each one-way stream
// on a new one of its own. The client checks every echo, prints a line of JSON for each connection, and ends
// with status 0 only if all was intact.
package main

import (
	"bytes"
	"context"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"log"
	"math/rand"
	"net"
	"os"
	"sync"
	"time"

	"github.com/lucas-clemente/quic-go"
)

var (
	listen      = flag.String("listen", "", "serve on HOST:PORT")
	connect     = flag.String("connect", "", "connect to HOST:PORT")
	alpn        = flag.String("alpn", "test", "the application protocol")
	cert        = flag.String("cert", "", "our certificate chain")
	key         = flag.String("key", "", "its key")
	ca          = flag.String("ca", "", "demand a certificate under this authority; by default none is checked")
	retry       = flag.Bool("retry", false, "answer every new client with Retry")
	streams     = flag.Int("streams", 1, "two-way streams on each connection, all at once")
	oneWay      = flag.Int("one-way", 0, "one-way streams on each connection")
	size        = flag.Int64("size", 1024, "bytes on each stream")
	datagrams   = flag.Int("datagrams", 0, "datagrams on each connection")
	connections = flag.Int("connections", 1, "connections, one after another")
	resume      = flag.Bool("resume", false, "resume sessions")
	early       = flag.Bool("early", false, "resume sessions, with 0-RTT")
	draft       = flag.Bool("draft", false, "open with draft 29, and fall back to version 1")
	onlyP256    = flag.Bool("only-p256", false, "take no other key exchange group")
)

var background = context.Background()

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

func main() {
	flag.Parse()
	security := &tls.Config{NextProtos: []string{*alpn}, ServerName: "localhost", InsecureSkipVerify: *ca == ""}
	if *cert != "" {
		security.Certificates = []tls.Certificate{must(tls.LoadX509KeyPair(*cert, *key))}
	}
	if *ca != "" {
		roots := x509.NewCertPool()
		roots.AppendCertsFromPEM(must(os.ReadFile(*ca)))
		security.RootCAs, security.ClientCAs, security.ClientAuth = roots, roots, tls.RequireAndVerifyClientCert
	}
	config := &quic.Config{
		EnableDatagrams:          true,
		HandshakeIdleTimeout:     2 * time.Minute,
		MaxIdleTimeout:           2 * time.Minute,
		MaxRetryTokenAge:         2 * time.Minute,
		RequireAddressValidation: func(net.Addr) bool { return *retry },
	}
	if *draft {
		config.Versions = []quic.VersionNumber{quic.VersionDraft29, quic.Version1}
	}
	if *onlyP256 {
		security.CurvePreferences = []tls.CurveID{tls.CurveP256}
	}
	if *listen != "" {
		serve(must(quic.ListenAddrEarly(*listen, security, config)))
	}
	cache := &sessionCache{tls.NewLRUClientSessionCache(1), make(chan struct{}, 100)}
	if *resume || *early {
		security.ClientSessionCache = cache
	}
	for count := 0; count < *connections; count++ {
		var connection quic.Connection
		if *early {
			connection = must(quic.DialAddrEarly(*connect, security, config))
		} else {
			connection = must(quic.DialAddr(*connect, security, config))
		}
		exercise(connection)
		if security.ClientSessionCache != nil {
			<-cache.stored
		}
		state := connection.ConnectionState().TLS
		check(json.NewEncoder(os.Stdout).Encode(map[string]bool{"resumed": state.DidResume, "early": state.Used0RTT}))
		check(connection.CloseWithError(0, ""))
	}
}

// sessionCache tells when a ticket has come.
type sessionCache struct {
	tls.ClientSessionCache
	stored chan struct{}
}

func (cache *sessionCache) Put(name string, session *tls.ClientSessionState) {
	cache.ClientSessionCache.Put(name, session)
	if session != nil {
		cache.stored <- struct{}{}
	}
}

// each handles all that next yields, side by side, until it fails.
func each[T any](next func(context.Context) (T, error), handle func(T)) {
	for {
		item, err := next(background)
		if err != nil {
			log.Print(err)
			return
		}
		go handle(item)
	}
}

func echo(to quic.SendStream, from io.Reader) {
	if _, err := io.Copy(to, from); err != nil {
		to.CancelWrite(1)
	} else {
		to.Close()
	}
}

func serve(listener quic.EarlyListener) {
	fmt.Println("listening on", listener.Addr().(*net.UDPAddr).Port)
	each(listener.Accept, func(connection quic.EarlyConnection) {
		go each(connection.AcceptStream, func(stream quic.Stream) { echo(stream, stream) })
		go each(connection.AcceptUniStream, func(stream quic.ReceiveStream) {
			if back, err := connection.OpenUniStreamSync(background); err == nil {
				echo(back, stream)
			}
		})
		each(func(context.Context) ([]byte, error) { return connection.ReceiveMessage() },
			func(datagram []byte) { connection.SendMessage(datagram) })
	})
	os.Exit(1)
}

// roundTrip sends bytes that follow from the stream's ID, and compares the echo with them.
func roundTrip(out quic.SendStream, answer func() io.Reader) {
	source := func() io.Reader { return io.LimitReader(rand.New(rand.NewSource(int64(out.StreamID()))), *size) }
	go func() {
		must(io.Copy(out, source()))
		check(out.Close())
	}()
	sent, received := sha256.New(), sha256.New()
	must(io.Copy(received, answer()))
	must(io.Copy(sent, source()))
	if !bytes.Equal(sent.Sum(nil), received.Sum(nil)) {
		log.Fatalf("the echo of stream %d differs", out.StreamID())
	}
}

func exercise(connection quic.Connection) {
	var running sync.WaitGroup
	for count := 0; count < *streams; count++ {
		stream := must(connection.OpenStreamSync(background))
		running.Add(1)
		go func() {
			defer running.Done()
			roundTrip(stream, func() io.Reader { return stream })
		}()
	}
	for count := 0; count < *oneWay; count++ {
		roundTrip(must(connection.OpenUniStreamSync(background)),
			func() io.Reader { return must(connection.AcceptUniStream(background)) })
	}
	for count := 0; count < *datagrams; count++ {
		datagram := []byte(fmt.Sprint("datagram ", count))
		check(connection.SendMessage(datagram))
		if !bytes.Equal(datagram, must(connection.ReceiveMessage())) {
			log.Fatalf("the echo of %s differs", datagram)
		}
	}
	running.Wait()
}
