# make [OUT=directory] builds libifdhandlerd.so; it needs the headers of pcsc-lite and BlueZ.
OUT ?= .
CFLAGS ?= -O2 -g -fstack-protector-strong -D_FORTIFY_SOURCE=2
STRICT = -std=gnu11 -Wall -Wextra -Wconversion -Werror
SANITIZE = -g -O1 -fno-sanitize-recover=all -fsanitize=address,undefined
SOURCES = ifd_handlerd.c link.c transport.c wire.c

$(OUT)/libifdhandlerd.so: $(SOURCES) $(wildcard *.h)
	$(CC) $(STRICT) -fPIC -fvisibility=hidden -shared -pthread -isystem /usr/include/PCSC \
	    $(CPPFLAGS) $(CFLAGS) $(LDFLAGS) -Wl,-z,relro,-z,now -o $@ $(SOURCES)

$(OUT)/fuzz: fuzz.c wire.c wire.h
	$(CC) $(STRICT) $(SANITIZE) -o $@ fuzz.c wire.c

$(OUT)/libfuzzer: fuzz.c wire.c wire.h
	clang $(STRICT) $(SANITIZE),fuzzer -DLIBFUZZER -o $@ fuzz.c wire.c
