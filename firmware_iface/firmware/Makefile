# Builds the sketch without the Arduino IDE: make ROWS=16 COLUMNS=16 BITS=2, then make flash PORT=... with the same.
# On Debian it needs gcc-avr, avr-libc and arduino-core-avr, and avrdude to flash.
ARDUINO ?= /usr/share/arduino/hardware/arduino/avr
BUILD ?= build
PORT ?= /dev/ttyACM0
BOOTLOADER_BAUD ?= 115200
OPTIMISE ?= -Os -flto

CORE := $(ARDUINO)/cores/arduino
# Only from the command line: a shell sets COLUMNS for its own ends.
SETTINGS := $(foreach name,ROWS COLUMNS BITS BAUD SERIAL,\
	$(if $(findstring command line,$(origin $(name))),-DRISLINK_$(name)=$($(name))))
FLAGS := -mmcu=atmega328p -DF_CPU=16000000L $(OPTIMISE) -ffunction-sections -fdata-sections \
	-I$(CORE) -I$(ARDUINO)/variants/standard $(SETTINGS)

.PHONY: firmware flash
firmware:
	mkdir -p "$(BUILD)"
	avr-gcc $(FLAGS) -std=gnu11 -Wall -Wextra -c rislink/core.c -o "$(BUILD)/core.o"
	avr-g++ $(FLAGS) -std=gnu++11 -Wall -Wextra -x c++ -include Arduino.h -c rislink/rislink.ino -o "$(BUILD)/sketch.o"
	avr-gcc $(FLAGS) -w -Wl,--gc-sections "$(BUILD)/core.o" "$(BUILD)/sketch.o" \
		$(addprefix $(CORE)/,main.cpp wiring.c hooks.c) -o "$(BUILD)/rislink.elf"
	avr-objcopy -O ihex -R .eeprom "$(BUILD)/rislink.elf" "$(BUILD)/rislink.hex"
	avr-size "$(BUILD)/rislink.elf"

flash: firmware
	avrdude -p atmega328p -c arduino -P "$(PORT)" -b $(BOOTLOADER_BAUD) -U "flash:w:$(BUILD)/rislink.hex:i"
