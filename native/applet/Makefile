# Converts the applet for Java Card 3.0.4 or later. See docs/applet.md.
#   make JC_SDK=/path/to/java_card_tools GP_API=/path/to/gpapi-globalplatform.jar
OUT ?= ../../build/applet
PACKAGE = org.handlerd.enroller
AID = 0xB0:0x00:0x00:0x00:0x01
SOURCES = $(wildcard org/handlerd/enroller/*.java)

$(OUT)/enroller.cap: $(SOURCES)
	@test -f "$(JC_SDK)/lib/api_classic-3.0.4.jar" || \
	    { echo "Set JC_SDK to the Java Card Development Kit Tools, version 3.2." >&2; exit 2; }
	@test -f "$(GP_API)" || \
	    { echo "Set GP_API to the jar of the GlobalPlatform card API." >&2; exit 2; }
	rm -rf "$(OUT)/classes" "$(OUT)/exports" && mkdir -p "$(OUT)/classes" "$(OUT)/exports"
	cd "$(OUT)/exports" && jar xf "$(abspath $(GP_API))" org/globalplatform/javacard
	javac -g --release 8 -Xlint:all,-options -sourcepath . -d "$(OUT)/classes" \
	    -classpath "$(JC_SDK)/lib/api_classic-3.0.4.jar:$(GP_API)" $(SOURCES)
	java -classpath "$(JC_SDK)/lib/*" com.sun.javacard.converter.Main -nobanner -target 3.0.4 \
	    -classdir "$(OUT)/classes" -exportpath "$(OUT)/exports" -d "$(OUT)" -out CAP \
	    -applet $(AID):0x01 $(PACKAGE).Enroller $(PACKAGE) $(AID) 1.0
	mv "$(OUT)/org/handlerd/enroller/javacard/enroller.cap" "$@"
